-- Ends a round whose tracker has published what it heard. One that `needs_lease` has yet to.
-- Returns the outcome, and the feed's head.
local function outcome(word)
  return { word, redis.call('HGET', clock, 'head') or '0' }
end

trim_expiries()
if redis.call('HGET', clock, 'epoch') ~= args.epoch then
  return outcome('not_joined')
end
local watched = tonumber(redis.call('HGET', clock, 'watched'))
local has_joined = watched and args.since <= watched
local is_gap = args.gap == 'always' or not has_joined and (args.gap == 'unless_joined' or not watched)
if not is_gap and not has_joined then
  signal(args.poke)
  return outcome('not_joined')
end

if is_gap then
  -- No reader has this stamp as its head, so each takes it that events are missing.
  append(tick(), 'topic', 'gap', 'urgent', 1)
elseif args.needs_lease and watched >= args.round then
  return outcome('covered')
elseif args.needs_lease then
  local now = microseconds()
  -- After the clock has stepped back, a lease may seem to last for long.
  local left = (tonumber(redis.call('HGET', clock, 'lease_end')) or 0) - now
  if left > 0 and left <= args.lease and redis.call('HGET', clock, 'publisher') ~= args.tracker then
    signal(args.poke)
    return outcome('wait')
  end
  redis.call('HSET', clock, 'publisher', args.tracker, 'lease_end', digits(now + args.lease))
  return outcome('leased')
end
redis.call('HSET', clock, 'watched', digits(math.max(args.round, watched or 0)))
return outcome('finished')
