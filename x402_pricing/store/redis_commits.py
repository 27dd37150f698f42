"""A `Commit` as the arguments of the script that makes it on Redis."""

import time
from hashlib import sha1
from typing import TypeAlias

from ..values.json_codec import encode
from .lost_answers import MARK_LASTS
from .remote import Address, Commit, Write

Command: TypeAlias = tuple[str, ...]

CLOSED = "closed"  # set in a slot that has been looked up, so that a late commit is not made
# Each read is its expected value, and then its command. An empty answer means that all were right.
COMMIT = f"""
local reads, writes = cjson.decode(ARGV[1]), cjson.decode(ARGV[2])
local slot, position, number = ARGV[3], ARGV[4], ARGV[5]
local values, right = {{}}, true
for place, read in ipairs(reads) do
    values[place] = redis.call(unpack(read, 2)) or ''
    right = right and values[place] == read[1]
end
if not right then return values end
if #writes == 0 then return {{}} end
if redis.call('HEXISTS', slot, '{CLOSED}') == 1 then return redis.error_reply('too late') end
redis.call('HSET', slot, position, number)
redis.call('EXPIRE', slot, {MARK_LASTS})
for _, write in ipairs(writes) do redis.call(unpack(write)) end
return {{}}
"""
COMMIT_SHA = sha1(COMMIT.encode()).hexdigest()


def reads_and_writes(commit: Commit, prefix: str) -> tuple[str, str]:
    reads = [(text, *_read(address, prefix)) for address, text in commit.reads.items()]
    writes: list[Command] = []
    for address, write in commit.writes.items():
        writes += _write(address, write, prefix)
    writes += [("ZADD", f"{prefix}tags", "0", f"{tag}:{tagged}") for tag, tagged in commit.tags]
    for tally in commit.tallies:
        name = f"{prefix}counts:{tally.name}"
        writes += [("HINCRBY", name, field, str(count)) for field, count in tally.add.items()]
        if tally.add and tally.keep_for:
            writes.append(("EXPIRE", name, str(int(tally.keep_for) + 1)))
        writes += [("HDEL", name, field) for field in tally.drop]
    return encode(reads), encode(writes)


def _read(address: Address, prefix: str) -> Command:
    collection, key = address
    if collection is None:
        return "GET", f"{prefix}value:{key}"
    return "HGET", f"{prefix}documents:{collection}", key


def _write(address: Address, write: Write, prefix: str) -> list[Command]:
    collection, key = address
    if collection is not None:
        name, index = f"{prefix}documents:{collection}", f"{prefix}index:{collection}"
        if write.text:
            return [("HSET", name, key, write.text), ("ZADD", index, "0", key)]
        return [("HDEL", name, key), ("ZREM", index, key)]
    name = f"{prefix}value:{key}"
    if not write.text:
        return [("DEL", name)]
    if write.expires is None:
        return [("SET", name, write.text)]
    milliseconds = max(1, int((write.expires - time.time()) * 1000))
    return [("SET", name, write.text, "PX", str(milliseconds))]
