-- Code that is loaded at run time has no guards, so it must never see the real
-- globals. Newer servers hide getfenv and setfenv.
local getfenv, setfenv, tonumber = rawget(_G, 'getfenv'), rawget(_G, 'setfenv'), tonumber
local loadstring, load, rawget, redis, globals = loadstring, load, rawget, redis

if setfenv then
  local function confined(chunk, problem)
    if chunk then
      return setfenv(chunk, globals)
    end
    return nil, problem
  end
  swap[loadstring] = function(...) return confined(loadstring(...)) end
  swap[load] = function(...) return confined(load(...)) end

  -- A level must skip the frame of the replacement.
  local function shifted(target)
    local level = tonumber(target)
    return level and level >= 1 and level + 1 or target
  end
  swap[getfenv] = function(target)
    local env = getfenv(shifted(target == nil and 1 or target))
    return swap[env] or env
  end
  swap[setfenv] = function(target, env)
    local level = tonumber(target)
    if level and level < 1 and level > -1 then
      if env ~= globals then
        error('aofproxy refuses setfenv(0): later scripts could not be logged', 2)
      end
      return
    end
    local changed = setfenv(shifted(target), env)
    if changed == run then
      error("bad argument #1 to 'setfenv' (invalid level)", 2)
    end
    return changed
  end
else
  -- Locals hide the globals instead. Code that compiles alone cannot break out
  -- of the function around it.
  local function confined(code, name)
    local chunk, problem = loadstring(code, name)
    if not chunk then
      return nil, problem
    end
    local names = rawget(globals, 'server') and 'redis,server' or 'redis'
    chunk, problem = loadstring('local _G,loadstring,load,' .. names .. '=... return function(...) ' .. code .. '\nend', name or code)
    if not chunk then
      return nil, problem
    end
    return chunk(globals, swap[loadstring], swap[load], swap[redis], swap[redis])
  end
  swap[loadstring] = confined
  swap[load] = function(reader, name)
    local pieces = {}
    repeat
      local ok, piece = pcall(reader)
      if not ok then
        return nil, piece
      elseif piece ~= nil and type(piece) ~= 'string' and type(piece) ~= 'number' then
        return nil, 'reader function must return a string'
      end
      pieces[#pieces + 1] = piece
    until piece == nil or piece == ''
    return confined(concat(pieces), name or '=(load)')
  end
end

globals = standIn(_G)
if getfenv then
  -- Functions run in a table in front of _G.
  swap[getfenv(1)] = globals
end
