-- Looks up users at random, and checks every answer. For one wrk thread.
-- Arguments: a seed, the users, the users in a tenant, the lookups for each exchange, and the body, which has
-- placeholders. The file `cursor` has the latest cursor. A byte in the pipe `exchanges` asks for an exchange.
local users, users_per_tenant, per_exchange, template, exchanges
local values, owed = {}, 0
-- Global, for done() to fetch.
right, wrong, example = 0, 0, ""

local function read_cursor()
  local file = assert(io.open("cursor"))
  values.cursor = file:read("*a")
  file:close()
end

function init(args)
  math.randomseed(tonumber(args[1]))
  users, users_per_tenant, per_exchange, template = tonumber(args[2]), tonumber(args[3]), tonumber(args[4]), args[5]
  wrk.headers["Authorization"] = "Bearer " .. os.getenv("ERP_INTERNAL_SECRET")
  wrk.headers["Content-Type"] = "application/json"
  exchanges = assert(io.open("exchanges", "w"))
  exchanges:setvbuf("no")
  -- So that the processes do not all ask at once, and their remainders even out.
  owed = math.random() * per_exchange
  read_cursor()
end

function request()
  local user = math.random(0, users - 1)
  values.user, values.tenant = bit.tohex(user), bit.tohex(math.floor(user / users_per_tenant))
  return wrk.format("POST", nil, nil, (template:gsub("<(%a+)>", values)))
end

function response(status, _, body)
  local function has(text)
    return body:find(text, 1, true)
  end
  -- An answer has a lifetime only if the issuer found the cursor in the feed.
  if status == 200 and has('"identity":"active"') and has('"grant":"current"') and has('"lifetime":') then
    right = right + 1
  else
    wrong, example = wrong + 1, status .. " " .. body
  end
  owed = owed + 1
  if owed >= per_exchange then
    owed = owed - per_exchange
    exchanges:write("x")
    read_cursor()
  end
end

local only_thread
function setup(thread)
  only_thread = thread
end

function done(summary)
  local errors = summary.errors
  print(only_thread:get("example"))
  print(string.format(
    '{"right": %d, "wrong": %d}',
    only_thread:get("right"),
    only_thread:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout
  ))
end
