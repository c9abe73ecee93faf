-- Given: swap, which maps what the guard exchanges; reads, which knows the
-- source's literals; and allReads, a list of names, if it computes any.
--
-- Functions here use no globals, since a script can change their environment.
local try, pack, concat, lower, find = redis.pcall, cmsgpack.pack, table.concat, string.lower, string.find
local type, select, error, pcall, xpcall, tostring = type, select, error, pcall, xpcall, tostring
local trace, n

-- Between a write and its entry, only C functions are called. They need no more
-- stack than the write did, so an overflow cannot come between the two.
local function traced(...)
  if not trace then
    error('aofproxy refuses a call that outlived its script', 0)
  end
  local name = ...
  local read = reads[name]
  if read or not name or read == nil and allReads and type(name) == 'string' and find(allReads, ' ' .. lower(name) .. ' ', 1, true) then
    return try(...)
  end
  local args, reply = {...}, try(...)
  local failed, length = type(reply) == 'table' and reply.err
  for i = 1, failed and select('#', ...) or #args do
    local arg = args[i]
    if failed and type(arg) ~= 'string' and type(arg) ~= 'number' then
      -- The command never ran.
      return reply
    elseif arg == 0 and 1 / arg < 0 then
      -- Packing would lose the sign.
      args[i] = true
    elseif arg == '~' and not (failed or length) and lower(name) == 'xadd' then
      length = try('XLEN', args[2])
    end
  end
  local entry = pack(args, reply, length)
  n = n + 1
  trace[n] = entry
  return reply
end

swap[try] = traced
swap[redis.call] = function(...)
  local reply = traced(...)
  if type(reply) == 'table' and reply.err then
    error(reply)
  end
  return reply
end

-- Finds the place that the server's own handler would name. error() gives the
-- place of a level, or nothing for C. All of the runtime is on one line, own.
local function handler(e)
  local level, _, own = 3, pcall(error, '', 2)
  local _, at = pcall(error, '', 3)
  if at == '' then
    level, _, at = 4, pcall(error, '', 4)
  end
  if at == own then
    repeat
      level, _, at = level + 1, pcall(error, '', level + 1)
    until at ~= '' and at ~= own or level > 16
    if level > 16 then
      -- Tail calls have left no frame of the script.
      at = own:gsub('%d+', 1)
    end
  end
  if type(e) ~= 'table' then
    e = {err = 'ERR ' .. tostring(e)}
  end
  local text = e.err
  text = (type(text) == 'string' or type(text) == 'number') and text .. '' or 'ERR unknown error'
  return {at, err = text, ignore_error_stats_update = e.ignore_error_stats_update}
end

-- After SCRIPT KILL, each new line, loop or Lua call raises the error again, so
-- none of them follows xpcall.
local function run(body, name)
  trace, n = {'aofproxy trace 1:'}, 1
  local ok, result = xpcall(body, handler)
  local entries = trace
  trace = nil
  if ok then
    -- nil would end the array. A function becomes the same null.
    return {concat(entries), result == nil and type or result}
  elseif type(result) ~= 'table' then
    return {concat(entries), {err = 'ERR ' .. tostring(result)}}
  end
  return {concat(entries), result, result[1], name}
end
