<?php
// PHP has an allocator of its own; it is the libraries behind these extensions that call malloc.
$n = (int) $_GET['n'];
$count = $n % 10 ? 300 + $n * 37 % 500 : 6000;
$names = array_map(fn($i) => 'Größe ' . ($i + $n) * 7919 % 10007, range(1, $count));

$database = new SQLite3(':memory:');
$database->exec('CREATE TABLE items (name, price, text); CREATE INDEX names ON items (name); BEGIN');
$insert = $database->prepare('INSERT INTO items VALUES (?, ?, ?)');
foreach ($names as $i => $name) {
    foreach ([$name, $i * 31 % 997, str_repeat("$name ", 1 + $i % 30)] as $column => $value) {
        $insert->bindValue($column + 1, $value);
    }
    $insert->execute();
}
$database->exec('COMMIT');

(new Collator('de_DE'))->sort($names);
$money = new NumberFormatter('de_DE', NumberFormatter::CURRENCY);

$feed = new DOMDocument();
$root = $feed->appendChild($feed->createElement('items'));
$rows = $database->query('SELECT * FROM items ORDER BY price, name');
while ($row = $rows->fetchArray()) {
    $item = $root->appendChild($feed->createElement('item', $row['text']));
    $item->setAttribute('name', $row['name']);
    $item->setAttribute('price', $money->format($row['price']));
}
$found = simplexml_load_string($feed->saveXML())->xpath('//item[contains(@name, "7")]');

$width = $n % 10 ? 400 + $n * 53 % 400 : 2000;
$photo = imagecreatetruecolor($width, intdiv($width * 3, 4));
imagestring($photo, 5, 10, 10, $names[0], 0xff8000);
ob_start();
imagejpeg(imagescale($photo, 200, -1, IMG_NEAREST_NEIGHBOUR));
$thumbnail = ob_get_clean();

echo "page $n: ", count($found), ' ', crc32($thumbnail), "\n";
