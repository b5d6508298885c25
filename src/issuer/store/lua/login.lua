-- Sets one `field` of a login, if its refresh token is still the one `expected`.
local login = read_json(args.key)
if not login.refresh or args.expected and login.refresh ~= args.expected then
  return 0
end
require_room()
login[args.field] = args.value
write(args.key, cjson.encode(login), math.max(redis.call('TTL', args.key), 1))
return 1
