-- Ends a round whose tracker has published all that it heard. Returns the feed's head, unless Redis was emptied.
trim_expiries()
if redis.call('HGET', clock, 'epoch') ~= args.epoch then
  return false
end
local watched = tonumber(redis.call('HGET', clock, 'watched')) or 0
if args.is_forgotten or watched < args.since then
  -- No reader has this stamp as its head, so each takes it that events are missing.
  append(tick(), 'topic', 'gap', 'urgent', 1)
end
if args.round > watched then
  redis.call('HSET', clock, 'watched', digits(args.round))
end
if args.is_leaving then
  if redis.call('HGET', clock, 'publisher') == args.id then
    redis.call('HSET', clock, 'publisher', '')
  end
elseif args.publishes then
  redis.call('HSET', clock, 'publisher', args.id)
end
return redis.call('HGET', clock, 'head') or '0'
