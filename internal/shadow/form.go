package shadow

// A Form is a file format that a snapshot can be written in.
type Form interface {
	Library(code []byte) error
	Item(it Item) error
	// Finish ends the file.
	Finish() (size int64, err error)
}

// Feed hands all of the snapshot to a form, on any goroutine. Between slices it
// calls advance with the number of keys so far, and advance must have step run
// on the keyspace's goroutine or else fail.
func (s *Snapshot) Feed(to Form, advance func(done int, step func()) error) error {
	for _, code := range s.libraries {
		if err := to.Library(code); err != nil {
			return err
		}
	}
	var slice Slice
	done, more := 0, true
	step := func() { more = s.Next(&slice) }
	for more {
		if err := advance(done, step); err != nil {
			return err
		}
		for item := range slice.Items() {
			if err := to.Item(item); err != nil {
				return err
			}
			if item.Part == nil || item.Part.First {
				done++
			}
		}
	}
	return nil
}
