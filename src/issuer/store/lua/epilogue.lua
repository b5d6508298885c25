-- Put after every script, whose own text is the function `run`.
-- A watched script also gets the latest position that its issuer has `seen`, and says whether Redis still has that.
if not ARGV[2] then
  return run()
end

local function has_history(seen)
  local head, wanted = tonumber(redis.call('HGET', clock, 'head')) or 0, tonumber(seen.head)
  if redis.call('HGET', clock, 'epoch') ~= seen.epoch or head < wanted then
    return false
  elseif head == wanted or wanted == 0 then
    return true
  end
  -- A later head is not enough: a Redis that went back goes on with a history of its own.
  local event = event_after(wanted - 1)
  if event and event[1] == seen.head .. '-0' then
    return true
  end
  -- If the feed no longer reaches back that far, it shows no loss.
  local oldest = event_after(0)
  return not oldest or tonumber(string.match(oldest[1], '^%d+')) > wanted
end

local watch = cjson.decode(ARGV[2])
local is_intact = watch.seen == cjson.null or has_history(watch.seen)
local result = (is_intact or watch.runs_despite_loss) and run()
return { is_intact and 1 or 0, redis.call('HGET', clock, 'epoch'), redis.call('HGET', clock, 'head') or '0', result }
