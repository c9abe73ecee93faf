-- A stand-in is a full copy, so that rawget and next work on it. A new key goes
-- on to the real table, which is read-only and words the error.
local function standIn(real)
  local copy, meta = {}, getmetatable(real)
  swap[real] = copy
  for key, value in next, real do
    copy[key] = swap[value] or value
  end
  return setmetatable(copy, {__index = meta and meta.__index, __newindex = real, __metatable = meta or false})
end
standIn(redis)
