-- While a library loads, its only global is a small redis table: there is no
-- type, next or pcall. So the runtime, which start makes, waits for the first call.
local api, register, run = redis, redis.register_function
local standIn = {
  log = api.log, LOG_DEBUG = api.LOG_DEBUG, LOG_VERBOSE = api.LOG_VERBOSE, LOG_NOTICE = api.LOG_NOTICE,
  LOG_WARNING = api.LOG_WARNING, REDIS_VERSION = api.REDIS_VERSION, REDIS_VERSION_NUM = api.REDIS_VERSION_NUM,
}

local function wrapped(callback, name)
  return function(keys, args)
    if not run then
      setmetatable(standIn, {__index = api, __newindex = api, __metatable = false})
      run = start()
    end
    return run(function() return callback(keys, args) end, name and name .. '')
  end
end

-- Named arguments may be in any letter case.
local spellings = {''}
for letter in ('callback'):gmatch('.') do
  for i = 1, #spellings do
    spellings[#spellings + 1] = spellings[i] .. letter:upper()
    spellings[i] = spellings[i] .. letter
  end
end

-- These fail on anything but a function, under names by which the proxy knows
-- which of the server's messages was due.
local aofproxy_positional, aofproxy_named = ('').dump, ('').dump

function standIn.register_function(...)
  local first, callback, extra = ...
  if callback and extra == nil then
    aofproxy_positional(callback)
    return register(first, wrapped(callback, first))
  elseif callback ~= nil or not first then
    return register(...)
  end
  local aofproxy_table, key = first, 'callback'
  for i = 1, #spellings do
    if aofproxy_table[spellings[i]] then
      key = spellings[i]
    end
  end
  callback = first[key]
  if not callback then
    return register(...)
  end
  aofproxy_named(callback)
  first[key] = wrapped(callback, first.function_name)
  register(...)
  first[key] = callback
end

swap[api] = standIn
