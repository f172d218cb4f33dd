-- An allocation-heavy job for sqlite3: fill, index, join, sort and rewrite tables in memory.
PRAGMA temp_store = MEMORY;
CREATE TABLE customers(id INTEGER PRIMARY KEY, name TEXT, city TEXT);
CREATE TABLE orders(id INTEGER PRIMARY KEY, customer INTEGER, item TEXT, details TEXT);
INSERT INTO customers
    SELECT value, printf('customer-%08x', value * 2654435761 % 4294967296), 'city-' || (value % 499)
    FROM generate_series(1, 50000);
INSERT INTO orders
    SELECT value, value * 7919 % 50000 + 1, 'item-' || (value * 31 % 9973),
           json_object('count', value % 13, 'note', substr(hex(zeroblob(60)), 1, value % 120))
    FROM generate_series(1, 180000);
CREATE INDEX orders_by_item ON orders(item, customer);
SELECT count(*), sum(length(items)) FROM (
    SELECT group_concat(upper(item) || ':' || json_extract(details, '$.count')) AS items
    FROM orders JOIN customers ON customers.id = customer GROUP BY name);
UPDATE orders SET details = json_set(details, '$.item', replace(item, '-', ' ')) WHERE id % 2 = 0;
DELETE FROM orders WHERE id % 5 = 0;
SELECT count(DISTINCT lower(details)) FROM orders;
