-- For wrk. Arguments: a path that ends before a number, how many numbers there are, the first of
-- them, their order ("cycle", "zipf", or "once" if no number is to be asked for twice) and a seed.
local prefix, count, first, once
local made, sent = {}, 0
local zipf
local head, tail

function init(args)
  prefix, count, first, once = args[1], tonumber(args[2]), tonumber(args[3]), args[4] == "once"
  head, tail = wrk.format(nil, prefix .. "@"):match("^(.-)@(.*)$")
  for index = 0, once and -1 or count - 1 do
    -- A stride that shares no factor with the count visits every number, far from the last one.
    made[index] = head .. (first + index * 7919 % count) .. tail
  end
  zipf = args[4] == "zipf"
  math.randomseed(tonumber(args[5]))
end

-- A rank whose logarithm is evenly spread comes up about 1/n times as often as the first.
local function next_index()
  return zipf and math.floor((count + 1) ^ math.random()) - 1 or sent % count
end

function request()
  sent = sent + 1
  -- wrk looks at one request before it starts its clock.
  if sent == 2 then
    print("under way")
    io.flush()
  end
  return once and head .. (first + sent) .. tail or made[next_index()]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format("result %d %d %d %d %d", summary.requests, summary.duration, latency:percentile(99),
    errors.status, errors.connect + errors.read + errors.write + errors.timeout))
end
