-- Takes a stamp, and notes whether `record` exists.
local stamp = tick()
return { redis.call('HGET', clock, 'epoch'), stamp, redis.call('EXISTS', args.record) }
