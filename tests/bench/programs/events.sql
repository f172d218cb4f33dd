-- Some 20 MB. In single-user mode, each statement has to be on one line.
CREATE TABLE events AS SELECT n AS id, n * 7919 % 30011 AS account, repeat(md5(n::text), 8 + n % 25) AS body FROM generate_series(1, 30000) n;
VACUUM FREEZE ANALYZE events;
