-- Replaces a login's refresh token `old` with `new`. The login and the key of its `family` then live on for `seconds`.
-- Returns the withdrawal of the old token, or false if that is no longer the login's.
local login = read_json(args.key)
-- A login that has the new token already is one whose reply was lost, and whose command is sent again.
if login.refresh ~= args.old and login.refresh ~= args.new then
  return false
end
require_room()
login.refresh, login.rotated = args.new, tick()
write_record(args.family, args.session, args.seconds)
write_record(args.key, cjson.encode(login), args.seconds)
return queue_for_journal({ topic = args.topic, stamp = login.rotated, refresh = args.new }, args.seconds)
