-- Requests the paths in a file, one a line, round and round.
-- Arguments: the file, and optionally a number of responses after which to print "enough", and the
-- bytes to post.

local threads = 0
function setup(thread)
  thread:set("number", threads)
  threads = threads + 1
end

-- This must be quick: wrk starts each thread at once, and its clock only after the last.
function init(args)
  local file = assert(io.open(args[1]))
  local paths = file:read("*a")
  file:close()
  local function line_end(at) return paths:find("\n", at, true) end

  if line_end(1) == #paths then
    -- With no `request`, wrk repeats one buffer and never enters Lua.
    wrk.path = paths:sub(1, -2)
  else
    local rest = wrk.format("GET", "/"):sub(#"GET /" + 1)
    -- Threads start far apart, so that one does not warm the cache for the next.
    local stop = line_end(math.floor(#paths * number * 0.618) % #paths + 1)
    request = function()
      local start = stop % #paths + 1
      stop = line_end(start)
      return "GET " .. paths:sub(start, stop - 1) .. rest
    end
  end

  if args[3] then
    if args[3] ~= "0" then
      wrk.method, wrk.body = "POST", string.rep("x", tonumber(args[3]))
    end
    print("started")
    io.flush()
  end

  local left = tonumber(args[2])
  if left then
    response = function()
      left = left - 1
      if left == 0 then
        print("enough")
        io.flush()
        wrk.thread:stop()
      end
    end
  end
end

function done(summary, latency)
  local e = summary.errors
  -- wrk counts an error for each body that ends with a close, as uWSGI's streams do.
  if e.read == summary.requests then e.read = 0 end
  print(string.format('{"requests": %d, "seconds": %f, "errors": %d, "p99_seconds": %f}',
    summary.requests, summary.duration / 1e6, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(99) / 1e6))
end
