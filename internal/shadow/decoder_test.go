package shadow

// DumpDecoder is the real decoder. Its package imports this one, so only the
// external test package can supply it.
var DumpDecoder func(payload []byte) (Value, error)

func newDecoding() *Keyspace {
	k := New()
	k.SetDecoder(DumpDecoder)
	return k
}
