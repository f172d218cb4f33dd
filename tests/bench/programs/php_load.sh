#!/bin/sh
# The load on php-fpm: php_load.sh SOCKET PAGE.
set -eu
requests=300
pages=$(seq $requests | REQUEST_METHOD=GET SCRIPT_FILENAME=$2 \
    xargs -P 8 -I @ env QUERY_STRING=n=@ cgi-fcgi -bind -connect "$1" | grep -o 'page [0-9]*: .*' | sort)
echo "$pages"
# cgi-fcgi succeeds even if the page fails.
[ "$(echo "$pages" | wc -l)" = $requests ]
