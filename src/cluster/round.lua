-- One gateway's round with Redis or Valkey: renews its lease, logs its purges, and reads the log from its position.
local log, members, secret = KEYS[1], KEYS[2], KEYS[3]
local member, lease, proposed_secret, position, page, log_length, publish = unpack(ARGV, 1, 7)

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local changes = redis.call('ZADD', members, now + lease, member)
    + redis.call('ZREMRANGEBYSCORE', members, '-inf', now)

-- A log is never empty, so that every gateway has a position, and finds out when the log is lost.
if redis.call('EXISTS', log) == 0 then
    redis.call('XADD', log, '*', 'purge', '')
end
for index = 8, #ARGV do
    redis.call('XADD', log, 'MAXLEN', log_length, '*', 'purge', ARGV[index])
end
if #ARGV > 7 or (changes > 0 and lease ~= '0') then
    redis.call(publish, log, '')
end

redis.call('SET', secret, proposed_secret, 'NX')
return {
    now,
    redis.call('ZRANGE', members, 0, -1),
    redis.call('GET', secret),
    redis.call('XRANGE', log, position, '+', 'COUNT', page),
}
