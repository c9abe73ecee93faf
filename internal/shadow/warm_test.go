package shadow

import (
	"bytes"
	"strconv"
	"testing"
)

func TestALoaderGivesWhatPutGives(t *testing.T) {
	loaded, put := New(), New()
	loader := loaded.Loader()
	key, value := make([]byte, 0, 300), make([]byte, 0, packedMax)
	for i := range 30_000 {
		// Keys repeat, and the memory of short ones is used again.
		key = append(strconv.AppendInt(key[:0], int64(i%25_000), 10), bytes.Repeat([]byte("k"), i%25_000%280)...)
		text := bytes.Repeat([]byte{byte(i)}, i%600)
		if len(text) <= packedMax {
			text = value[:copy(value[:packedMax], text)]
		}
		it := Item{DB: i / 20_000, Key: key, Value: StringValue(text), Deadline: int64(i % 3)}
		put.Put(it)
		if loader.Put(&it); i == 1000 {
			loader.Expect(0, 20)
			if depth := loaded.table(0).depth; depth <= put.table(0).depth {
				t.Errorf("the table has not grown from the depth %d", depth)
			}
		}
	}
	loader.Flush()
	if differences := put.Compare(loaded, 0); len(differences) > 0 || loaded.Stats().Keys != put.Stats().Keys {
		t.Errorf("%d keys, want %d: %.5v", loaded.Stats().Keys, put.Stats().Keys, differences)
	}
}
