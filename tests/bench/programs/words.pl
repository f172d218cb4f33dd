# An allocation-heavy job for perl: nested hashes of generated words, built and dropped.
use strict;
use warnings;

my $state = 1;
sub below { $state = ($state * 1103515245 + 12345) % 2147483648; return ($state >> 8) % $_[0] }

my @words = map { join '', map { chr(97 + below(26)) } 1 .. 3 + below(9) } 1 .. 40000;
for my $round (1 .. 2) {
    my %index;
    for my $line (1 .. 15000) {
        my $text = join ' ', map { $words[below(scalar @words)] } 1 .. 8;
        my $previous = '';
        for my $word (split / /, $text) {
            push @{ $index{$word}{$previous} }, { line => $line, context => substr $text, 0, 30 };
            $previous = $word;
        }
    }
    my $pairs = 0;
    $pairs += keys %$_ for values %index;
    print "$pairs\n";
}
