"""Debian's python3-consul, against the gateway at the address that is given."""

import sys
from concurrent.futures import ThreadPoolExecutor

import consul

host, port = sys.argv[1].split(":")


def connect():
    return consul.Consul(host, int(port))


c = connect()
assert c.status.leader() and len(c.status.peers()) == 3
assert c.agent.self()["Config"]["Datacenter"] == "dc1"

absent, entry = c.kv.get("app/colour")
assert entry is None
assert c.kv.put("app/colour", b"\xffblue", cas=0, flags=42)
assert not c.kv.put("app/colour", "red", cas=0)
index, entry = c.kv.get("app/colour", index=absent)
assert (entry["Value"], entry["Flags"], entry["ModifyIndex"]) == (b"\xffblue", 42, int(index))
assert c.kv.get("app/colour", index=index, wait="50ms") == (index, entry)
assert c.kv.put("app/db/größe 1", None)
assert c.kv.get("app/", keys=True, separator="/")[1] == ["app/colour", "app/db/"]

index, tree = c.kv.get("app/", recurse=True, consistency="consistent")
assert [(it["Key"], it["Value"]) for it in tree][1] == ("app/db/größe 1", None)
with ThreadPoolExecutor() as pool:
    watch = pool.submit(connect().kv.get, "app/", recurse=True, index=index)
    assert c.kv.delete("app/colour", cas=entry["ModifyIndex"])
    later, tree = watch.result()
assert int(later) > int(index) and len(tree) == 1
assert c.kv.delete("app", recurse=True) and c.kv.get("app", recurse=True)[1] is None

first, second = c.session.create("first", ttl=10), c.session.create(lock_delay=0, behavior="delete")
assert c.session.renew(first)["Name"] == "first" and c.session.info(second)[1]["Behavior"] == "delete"
assert len(c.session.list()[1]) == 2
assert c.kv.put("lock", "2", acquire=second) and not c.kv.put("lock", "1", acquire=first)
assert c.session.destroy(second) and c.kv.get("lock")[1] is None
assert c.kv.put("lock", "1", acquire=first) and c.kv.get("lock")[1]["Session"] == first
try:
    c.session.renew(second)
    sys.exit("a destroyed session was renewed")
except consul.NotFound:
    pass


def count(times):
    """Adds to a counter with no guard but the lock."""
    own = connect()
    session = own.session.create(ttl=60)
    for _ in range(times):
        while not own.kv.put("mutex", None, acquire=session):
            index, entry = own.kv.get("mutex")
            if entry.get("Session"):
                own.kv.get("mutex", index=index)
        own.kv.put("count", str(int(own.kv.get("count")[1]["Value"]) + 1))
        assert own.kv.put("mutex", None, release=session)


c.kv.put("count", "0")
with ThreadPoolExecutor() as pool:
    list(pool.map(count, [10] * 4))
assert c.kv.get("count")[1]["Value"] == b"40" and c.kv.get("mutex")[1]["LockIndex"] == 40
