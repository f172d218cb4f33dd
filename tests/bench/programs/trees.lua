-- An allocation-heavy job for Lua: trees, growing tables and strings, under its collector.
local function tree(depth)
    if depth == 0 then return {} end
    return { left = tree(depth - 1), right = tree(depth - 1), label = "node " .. depth }
end

local function weigh(node)
    return node.left and #node.label + weigh(node.left) + weigh(node.right) or 1
end

local kept, total = tree(15), 0
for round = 1, 12 do
    total = total + weigh(tree(13))
    local lines = {}
    for i = 1, 8000 do
        local words = {}
        for j = 1, i % 9 do words[j] = string.rep("w", j) .. (i * round) end
        lines[i] = table.concat(words, " ")
    end
    total = total + #table.concat(lines, "\n")
end
print(total + weigh(kept))
