package command

type row struct {
	route Route
	keys  keySpec
	arity int
	names string
}

var (
	none        = keySpec{}
	one         = keySpec{first: 1, last: 1, step: 1}
	two         = keySpec{first: 1, last: 2, step: 1}
	second      = keySpec{first: 2, last: 2, step: 1}
	every       = keySpec{first: 1, last: -1, step: 1}
	fromSecond  = keySpec{first: 2, last: -1, step: 1}
	pairs       = keySpec{first: 1, last: -1, step: 2}
	butLast     = keySpec{first: 1, last: -2, step: 1}
	counted     = keySpec{countAt: 1}
	countSecond = keySpec{countAt: 2}
	oneCounted  = keySpec{first: 1, last: 1, step: 1, countAt: 2}
	streams     = keySpec{more: streamKeys}
)

// table covers Redis 7.0 to 7.4 and Valkey 8. A test holds it against the
// server's own COMMAND. A container's row also serves its HELP.
var table = []row{
	// Keys and databases.
	{Read, none, 1, "dbsize randomkey"},
	{Read, none, 2, "keys"},
	{Read, none, -2, "scan"},
	{Read, one, 2, "type ttl pttl expiretime pexpiretime dump"},
	{Read, every, -2, "exists touch"},
	{Read, one, -2, "sort_ro"},
	{Neutral, none, -2, "object"},
	{Read, second, 3, "object|encoding object|freq object|idletime object|refcount"},
	{Write, every, -2, "del unlink"},
	{Write, one, -3, "expire pexpire expireat pexpireat"},
	{Write, one, 2, "persist"},
	{Write, one, 3, "move"},
	{Write, two, 3, "rename renamenx"},
	{Write, two, -3, "copy"},
	{Write, one, -4, "restore restore-asking"},
	{Write, keySpec{first: 1, last: 1, step: 1, more: sortTarget}, -2, "sort"},
	{Write, keySpec{more: migratedKeys}, -6, "migrate"},
	{Write, none, -1, "flushdb flushall"},
	{Write, none, 3, "swapdb"},

	// Strings.
	{Read, one, 2, "get strlen"},
	{Read, one, 4, "getrange substr"},
	{Read, every, -2, "mget"},
	{Read, two, -3, "lcs"},
	{Write, one, -3, "set"},
	{Write, one, -2, "getex"},
	{Write, one, 2, "incr decr getdel"},
	{Write, one, 3, "setnx getset append incrby decrby incrbyfloat"},
	{Write, one, 4, "setex psetex setrange"},
	{Write, pairs, -3, "mset msetnx"},

	// Bitmaps.
	{Read, one, 3, "getbit"},
	{Read, one, -2, "bitcount bitfield_ro"},
	{Read, one, -3, "bitpos"},
	{Write, one, 4, "setbit"},
	{Write, one, -2, "bitfield"},
	{Write, fromSecond, -4, "bitop"},

	// HyperLogLog. PFCOUNT stores the count that it computes in the value.
	{Write, one, -2, "pfadd"},
	{Write, every, -2, "pfcount pfmerge"},
	{Write, second, 3, "pfdebug"},
	{Neutral, none, 1, "pfselftest"},

	// Hashes.
	{Read, one, 2, "hgetall hkeys hvals hlen"},
	{Read, one, 3, "hget hexists hstrlen"},
	{Read, one, -2, "hrandfield"},
	{Read, one, -3, "hmget hscan"},
	{Read, one, -5, "httl hpttl hexpiretime hpexpiretime"},
	{Write, one, -4, "hset hmset"},
	{Write, one, 4, "hsetnx hincrby hincrbyfloat"},
	{Write, one, -3, "hdel"},
	{Write, one, -5, "hpersist"},
	{Write, one, -6, "hexpire hpexpire hexpireat hpexpireat"},

	// Lists.
	{Read, one, 2, "llen"},
	{Read, one, 3, "lindex"},
	{Read, one, 4, "lrange"},
	{Read, one, -3, "lpos"},
	{Write, one, -3, "lpush rpush lpushx rpushx"},
	{Write, one, -2, "lpop rpop"},
	{Write, one, 4, "lset lrem ltrim"},
	{Write, one, 5, "linsert"},
	{Write, two, 3, "rpoplpush"},
	{Write, two, 5, "lmove"},
	{Write, counted, -4, "lmpop"},
	{Block, butLast, -3, "blpop brpop"},
	{Block, two, 4, "brpoplpush"},
	{Block, two, 6, "blmove"},
	{Block, countSecond, -5, "blmpop"},

	// Sets.
	{Read, one, 2, "scard smembers"},
	{Read, one, 3, "sismember"},
	{Read, one, -2, "srandmember"},
	{Read, one, -3, "smismember sscan"},
	{Read, every, -2, "sinter sunion sdiff"},
	{Read, counted, -3, "sintercard"},
	{Write, one, -3, "sadd srem"},
	{Write, one, -2, "spop"},
	{Write, two, 4, "smove"},
	{Write, every, -3, "sinterstore sunionstore sdiffstore"},

	// Sorted sets.
	{Read, one, 2, "zcard"},
	{Read, one, 3, "zscore"},
	{Read, one, 4, "zcount zlexcount"},
	{Read, one, -2, "zrandmember"},
	{Read, one, -3, "zmscore zscan zrank zrevrank"},
	{Read, one, -4, "zrange zrevrange zrangebyscore zrevrangebyscore zrangebylex zrevrangebylex"},
	{Read, counted, -3, "zunion zinter zdiff zintercard"},
	{Write, one, -4, "zadd"},
	{Write, one, -3, "zrem"},
	{Write, one, -2, "zpopmin zpopmax"},
	{Write, one, 4, "zincrby zremrangebyrank zremrangebyscore zremrangebylex"},
	{Write, counted, -4, "zmpop"},
	{Write, two, -5, "zrangestore"},
	{Write, oneCounted, -4, "zunionstore zinterstore zdiffstore"},
	{Block, butLast, -3, "bzpopmin bzpopmax"},
	{Block, countSecond, -5, "bzmpop"},

	// Geo.
	{Read, one, -2, "geohash geopos"},
	{Read, one, -4, "geodist"},
	{Read, one, -5, "georadiusbymember_ro"},
	{Read, one, -6, "georadius_ro"},
	{Read, one, -7, "geosearch"},
	{Write, one, -5, "geoadd"},
	{Write, keySpec{first: 1, last: 1, step: 1, more: geoTarget(6)}, -6, "georadius"},
	{Write, keySpec{first: 1, last: 1, step: 1, more: geoTarget(5)}, -5, "georadiusbymember"},
	{Write, two, -8, "geosearchstore"},

	// Streams.
	{Read, one, 2, "xlen"},
	{Read, one, -3, "xpending"},
	{Read, one, -4, "xrange xrevrange"},
	{Neutral, none, -2, "xinfo xgroup"},
	{Read, second, 3, "xinfo|groups"},
	{Read, second, 4, "xinfo|consumers"},
	{Read, second, -3, "xinfo|stream"},
	{Write, one, -5, "xadd"},
	{Write, one, -3, "xdel xsetid"},
	{Write, one, -4, "xack xtrim"},
	{Write, one, -6, "xclaim xautoclaim"},
	{Write, second, -5, "xgroup|create xgroup|setid"},
	{Write, second, 4, "xgroup|destroy"},
	{Write, second, 5, "xgroup|createconsumer xgroup|delconsumer"},
	{Block, streams, -4, "xread"},
	{Block, streams, -7, "xreadgroup"},

	// Scripts and functions.
	{Script, countSecond, -3, "eval evalsha fcall eval_ro evalsha_ro fcall_ro"},
	{Private, none, -2, "script function"},
	{Private, none, 2, "script|kill function|kill function|stats"},
	{Private, none, 3, "script|debug script|load script|show"},
	{Private, none, -3, "script|exists"},
	{Private, none, -2, "script|flush"},
	{Read, none, 2, "function|dump"},
	{Read, none, -2, "function|list"},
	{Write, none, 3, "function|delete"},
	{Write, none, -2, "function|flush"},
	{Write, none, -3, "function|load function|restore"},

	// Publish and subscribe.
	{Neutral, none, 3, "publish spublish"},
	{Neutral, none, -2, "pubsub pubsub|channels pubsub|numsub pubsub|shardchannels pubsub|shardnumsub"},
	{Neutral, none, 2, "pubsub|numpat"},
	{Private, none, -2, "subscribe psubscribe ssubscribe"},
	{Private, none, -1, "unsubscribe punsubscribe sunsubscribe"},

	// Transactions.
	{Private, none, 1, "multi exec discard unwatch"},
	{Private, every, -2, "watch"},

	// The connection.
	{Neutral, none, -1, "ping"},
	{Neutral, none, 2, "echo"},
	{Private, none, -2, "auth client client|list"},
	{Private, none, -1, "hello quit"},
	{Private, none, 1, "reset asking readonly readwrite monitor"},
	{Private, none, 2, "select client|id client|info client|getname client|getredir client|trackinginfo client|unpause"},
	{Private, none, 3, "client|setname client|reply client|caching client|no-evict client|no-touch"},
	{Private, none, 4, "client|setinfo"},
	{Private, none, -3, "client|kill client|unblock client|pause client|tracking client|capa"},

	// Access control.
	{Private, none, -2, "acl acl|cat acl|genpass acl|log"},
	{Private, none, 2, "acl|list acl|users acl|whoami acl|load acl|save"},
	{Private, none, 3, "acl|getuser"},
	{Private, none, -3, "acl|setuser acl|deluser"},
	{Private, none, -4, "acl|dryrun"},

	// The server.
	{Neutral, none, 1, "time"},
	{Neutral, none, -1, "lolwut command"},
	{Neutral, none, 2, "command|count"},
	{Neutral, none, -2, "command|docs command|info command|list"},
	{Neutral, none, -3, "command|getkeys command|getkeysandflags"},
	{Private, none, -1, "info bgsave shutdown"},
	{Private, none, 1, "bgrewriteaof save lastsave role"},
	{Private, none, -2, "config debug module memory latency slowlog"},
	{Private, none, -3, "config|get module|load module|loadex"},
	{Private, none, -4, "config|set"},
	{Private, none, 2, "config|resetstat config|rewrite module|list slowlog|len slowlog|reset"},
	{Private, none, 2, "memory|doctor memory|malloc-stats memory|purge memory|stats latency|doctor latency|latest"},
	{Private, none, 3, "module|unload latency|graph latency|history"},
	{Private, none, -2, "slowlog|get latency|histogram latency|reset"},
	{Read, second, -3, "memory|usage"},

	// Replication and clusters.
	{Private, none, 3, "wait replicaof slaveof"},
	{Private, none, 4, "waitaof"},
	{Private, none, 1, "sync"},
	{Private, none, -3, "psync"},
	{Private, none, -1, "replconf failover"},
	{Private, none, -2, "cluster cluster|failover cluster|reset"},
	{Private, none, 2, "cluster|bumpepoch cluster|flushslots cluster|info cluster|links cluster|myid cluster|myshardid"},
	{Private, none, 2, "cluster|nodes cluster|saveconfig cluster|shards cluster|slots"},
	{Private, none, 3, "cluster|count-failure-reports cluster|countkeysinslot cluster|forget cluster|keyslot"},
	{Private, none, 3, "cluster|replicas cluster|replicate cluster|set-config-epoch cluster|slaves"},
	{Private, none, 4, "cluster|getkeysinslot"},
	{Private, none, -3, "cluster|addslots cluster|delslots"},
	{Private, none, -4, "cluster|addslotsrange cluster|delslotsrange cluster|meet cluster|setslot cluster|slot-stats"},
}
