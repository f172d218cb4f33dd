# An allocation-heavy job for jq: build, print, parse and regroup records.
[range(30000) | {id: ., team: "team-\(. * 7919 % 613)", tags: [range(. % 6) | "tag\(.)"]}]
| tojson | fromjson
| group_by(.team)
| map({team: .[0].team, ids: map(.id), tags: (map(.tags[]) | join(","))})
| tojson | length
