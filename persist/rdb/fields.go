package rdb

import (
	"errors"
	"strconv"
)

// maxFieldDeadline is the latest time that a server keeps for a field.
const maxFieldDeadline = 1<<48 - 1

var errFieldDeadline = errors.New("the deadline of a field is not a valid time")

// timedPlain is a count of fields, each with its deadline before it and its value
// after. Where the earliest deadline leads, the others count from just before it.
func timedPlain(earliestLeads bool) layout {
	return func(d *decoder, c *collection) (err error) {
		earliest := int64(1)
		if earliestLeads {
			if earliest, err = d.time(); err != nil {
				return err
			}
		}
		return d.repeat(func() error {
			offset, err := d.length()
			for i := 0; i < 2 && err == nil; i++ {
				err = c.readEntry(d)
			}
			switch {
			case err != nil, offset == 0:
				return err
			case offset > maxFieldDeadline || earliest < 0 || earliest > maxFieldDeadline:
				return errFieldDeadline
			}
			return c.setDeadline(earliest - 1 + int64(offset))
		})
	}
}

// timedPacked is a listpack of fields, each followed by its value and its deadline.
func timedPacked(earliestLeads bool) layout {
	return func(d *decoder, c *collection) (err error) {
		if earliestLeads {
			if _, err = d.time(); err != nil {
				return err
			}
		}
		if c.scratch, err = d.appendString(c.scratch[:0]); err != nil {
			return err
		}
		seen := 0
		err = walkListpack(c.scratch, func(entry []byte) error {
			if seen++; seen%3 != 0 {
				return c.add(entry)
			}
			deadline, err := strconv.ParseInt(string(entry), 10, 64)
			if err != nil {
				return errFieldDeadline
			}
			return c.setDeadline(deadline)
		})
		if err == nil && seen%3 != 0 {
			return errUnpaired
		}
		return err
	}
}

// setDeadline applies to the field that was added last. 0 is none.
func (c *collection) setDeadline(deadline int64) error {
	if deadline < 0 || deadline > maxFieldDeadline {
		return errFieldDeadline
	}
	if deadline > 0 {
		c.builder.SetFieldDeadline(c.name, deadline)
	}
	return nil
}
