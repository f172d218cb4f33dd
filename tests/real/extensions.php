<?php
// Work for each of the usual extensions. PHP opens them with RTLD_DEEPBIND.
$words = array_map(fn($i) => 'größe ' . $i * 7919 % 1009, range(1, 500 + ($_GET['n'] ?? 0)));
$text = implode(' ', $words);
$results['mbstring'] = mb_convert_encoding(mb_ereg_replace('Ö', 'OE', mb_strtoupper($text)), 'UTF-16');

(new Collator('de_DE'))->sort($words);
$results['intl'] = transliterator_transliterate('Latin-ASCII', implode(' ', $words))
    . (new NumberFormatter('fr_FR', NumberFormatter::SPELLOUT))->format(count($words));

$page = new DOMDocument();
$page->loadXML('<r><i>' . implode('</i><i>', $words) . '</i></r>');
foreach ((new DOMXPath($page))->query('//i[contains(., "7")]') as $node) {
    $node->remove();
}
$results['xml'] = simplexml_load_string($page->saveXML())->asXML();

$image = imagecreatetruecolor(300, 200);
imagestring($image, 5, 10, 10, count($words), 0xff8000);
ob_start();
imagepng(imagescale($image, 600));
$results['gd'] = ob_get_clean();

$database = new PDO('sqlite::memory:');
$database->exec('CREATE TABLE t (word)');
foreach ($words as $word) {
    $database->prepare('INSERT INTO t VALUES (?)')->execute([$word]);
}
$results['sqlite'] = $database->query('SELECT group_concat(DISTINCT word) FROM t')->fetchColumn();

$curl = curl_init('file://' . __FILE__);
curl_setopt($curl, CURLOPT_RETURNTRANSFER, true);
$results['curl'] = curl_exec($curl);

$archive = sys_get_temp_dir() . '/extensions-' . bin2hex(random_bytes(8)) . '.zip';
$zip = new ZipArchive();
$zip->open($archive, ZipArchive::CREATE);
$zip->addFromString('text', $text);
$zip->close();
$results['zip'] = file_get_contents("zip://$archive#text");
unlink($archive);

$results['opcache'] = opcache_get_status(false)['opcache_enabled'];

$digest = fn($result) => $result ? hash('crc32b', $result) : throw new Exception('an empty result');
echo json_encode(array_map($digest, $results)), "\n";
