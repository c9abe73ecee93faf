"""tour.py URL: use redis-py as an application would, and print what it sees."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis

r = redis.Redis.from_url(sys.argv[1])

print(r.set("k", b"\x00\xff", ex=10000), r.get("k"), r.incrbyfloat("f", 1.1), r.incrbyfloat("f", 2.2))
print(r.hset("h", mapping={"a": 1, "b": 2}), r.hgetall("h"), r.zadd("z", {"m": 1.5}), r.zrange("z", 0, -1, withscores=True))
print(r.setbit("bits", 70, 1), r.pfadd("hll", "a", "b"), r.pfcount("hll"), r.geoadd("geo", (13, 38, "p")))
print(r.pipeline().incr("n").lpush("k", "wrong type").incr("n").execute(raise_on_error=False))
print(r.pipeline(transaction=False).incr("n").get("n").execute())
print(sorted(r.scan_iter()), r.client_setname("tour"), r.client_getname(), r.info()["role"])
print([client["name"] for client in r.client_list()])

add = r.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
print(add(["n"], [5]), r.script_flush(), add(["n"], [5], r.pipeline()).execute())


def count_up(pipe):
    n = int(pipe.get("n"))
    pipe.multi()
    pipe.set("n", n + 1)


def work(_):
    r.transaction(count_up, "n")
    with r.lock("lock", timeout=10000, sleep=0.001):
        r.set("guarded", int(r.get("guarded") or 0) + 1)


with ThreadPoolExecutor(4) as pool:
    list(pool.map(work, range(20)))
    print(r.mget("n", "guarded"))

    r.xgroup_create("stream", "g", mkstream=True)
    popped = pool.submit(r.brpop, "queue")
    read = pool.submit(r.xreadgroup, "g", "c", {"stream": ">"}, block=0)
    print(r.blpop("nothing", 0.05), r.lpush("queue", "a", "b"), r.xadd("stream", {"f": "v"}, id="1-1"))
    print(popped.result(), read.result(), r.xpending("stream", "g"))

with r.pubsub() as subscriber:
    subscriber.psubscribe("n*")
    messages = subscriber.listen()
    print(next(messages), r.publish("news", "hello"), next(messages))

print("the end")
