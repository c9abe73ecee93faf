package backend

import (
	"bytes"
	"cmp"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// fillMany is fill for a backend that nothing writes to. It tries MGET first,
// which costs a fraction of what DUMP does to compress and sum each string.
func (f *fetcher) fillMany(items []*shadow.Item) error {
	var others []*shadow.Item
	f.stringWindow = cmp.Or(f.stringWindow, firstWindow)
	for len(items) > 0 && !f.noStrings && !f.conn.cluster {
		window := items[:min(f.stringWindow, len(items))]
		if err := f.fillStrings(window); err != nil {
			return err
		}
		for _, it := range window {
			if it.Value.Type() == shadow.None {
				others = append(others, it)
			}
		}
		items = items[len(window):]
	}
	return f.fill(append(others, items...))
}

// fillStrings leaves without a value what it cannot read as a string.
func (f *fetcher) fillStrings(items []*shadow.Item) error {
	f.commands = resp.AppendBulk(resp.AppendArray(f.commands[:0], 1+len(items)), "MGET")
	for _, it := range items {
		f.commands = resp.AppendBulk(f.commands, it.Key)
	}
	r, err := f.conn.exchange(f.commands)
	if f.noStrings = r.IsError() || r.Len() != len(items); err != nil || f.noStrings {
		return err
	}
	f.stringWindow = max(1, min(2*f.stringWindow, maxWindow, len(items)*windowBytes/len(r)))
	// The keyspace copies short values, so they can share their memory until then.
	const short = 256
	shared := make([]byte, 0, min(len(r), short*len(items)))
	var found []*shadow.Item
	i := 0
	f.commands = f.commands[:0]
	for element := range r.Elements() {
		it, value := items[i], element.Bytes()
		if i++; element.IsNull() {
			continue
		}
		if start := len(shared); len(value) <= short {
			shared = append(shared, value...)
			it.Value = shadow.StringValue(shared[start:len(shared):len(shared)])
		} else {
			it.Value = shadow.StringValue(bytes.Clone(value))
		}
		if !f.lasting {
			found, f.commands = append(found, it), appendKeyCommand(f.commands, "PEXPIRETIME", it.Key)
		}
	}
	if err := f.conn.send(f.commands); err != nil {
		return err
	}
	for _, it := range found {
		if err := f.receiveDeadline(it); err != nil {
			return err
		}
	}
	return nil
}
