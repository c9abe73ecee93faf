package shadow_test

import (
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

func init() { shadow.DumpDecoder = rdb.DecodeDump }
