-- Makes a new ERP token version current in a user's record, unless a revocation came since the checkpoint.
-- Earlier versions stay in it, superseded, until they expire.
local new = cjson.decode(args.record)

-- Another program revokes by deleting the record, and leaves no mark.
if overtaken() or (args.existed and redis.call('EXISTS', args.key) == 0) then
  return 0
end

local old, earlier = read_json(args.key), {}
if type(old.version) == 'string' and is_same_tenant(tostring(old.subdomain_id), new.subdomain_id) then
  earlier = type(old.versions) == 'table' and old.versions or {}
  if #earlier == 0 or earlier[#earlier].version ~= old.version then
    -- Another program issued the current one.
    local issued = digits((tonumber(old.created_at) or 0) * 1e6)
    earlier = { { version = old.version, expires_at = tonumber(old.expires_at), as_of = issued } }
  else
    new.dropped_from = old.dropped_from
  end
end

local last_expiry = new.expires_at
for n = #earlier, 1, -1 do
  local expiry = tonumber(earlier[n].expires_at) or 0
  if expiry > new.created_at and #new.versions < args.most_versions then
    table.insert(new.versions, 1, earlier[n])
    last_expiry = math.max(last_expiry, expiry)
  elseif expiry > new.created_at then
    -- This tells an open stream that its token was crowded out, and not revoked.
    new.dropped_from = new.dropped_from or tostring(earlier[n].as_of)
  end
end
require_room()
note_scopes()
write_record(args.key, cjson.encode(new), last_expiry - new.created_at)
publish(args.topic, 0)
return 1
