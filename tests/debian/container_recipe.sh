#!/bin/sh
# Follows the Dockerfile of docs/install.md, in the debootstrap of scripts/in-debian.
set -eu
[ -e /is-complete ] || { echo "$0 changes the system; run make test-debian" >&2 && exit 1; }

# shellcheck disable=SC2016 # the fence of Markdown
recipe=$(sed -n '/^```dockerfile/,/^```$/p' docs/install.md)
echo "$recipe" | sed -n 's/^RUN //p; s/^COPY --from=build /cp /p' | sh -e >/dev/null
env "$(echo "$recipe" | sed -n 's/^ENV //p')" MM_STATS=1 ls 2>&1 | grep 'statistics (fast mode'
