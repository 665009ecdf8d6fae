package fulltext

import (
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// rules numbers the ways in which a document has been turned into postings. A
// number stands for this package's code, the repertoire of Unicode 15.0, the word
// breaks of uax29 v2.7 and the stemmers of snowballstem v0.9. Add one when a
// change to any of them alters a posting; TestRulesAreFixed says when.
type rules int

const (
	// format1Rules are the only ones that all writers of a database of format 1 know.
	format1Rules rules = 1
	// newestRules add compounds and the plain digits of floats. They also drop
	// apostrophes, the letters typed for umlauts, and the difference between the kana.
	newestRules rules = 2
)

const digestBits = 24

// probeWords have the endings and letters on which releases of Snowball differ.
const probeWords = `added hopping generously universities pasted emergency organization geologists skis evenings dying dog's
	revolucion canciones rapidamente heureusement chevaux bijoux aimées françaises häusern ergebnisse mueller lehrerinnen
	lichamelijke mogelijkheden abbandonato divano informações felizmente kærligheden kjærlighetens friheterna huset
	taloissa házakban copiilor științele kitapları бегущими ёлками المكتبات புத்தகங்கள் bhfuinneoga 東京タワー ภาษาไทย 한국어`

// version returns the tokenizer's version: the rules, and a digest of what they
// make of a sample. An application's build may pick newer libraries than this
// module asks for, and the digest notices where those are known to change.
func (l *language) version() int {
	l.stamp.Do(func() {
		var sample strings.Builder
		sample.WriteString(probeWords)
		for _, block := range [][2]rune{{0xa0, 0xff}, {0x2b0, 0x2ff}, {0x600, 0x60f}, {0x2000, 0x206f}} {
			for r := block[0]; r <= block[1]; r++ {
				fmt.Fprintf(&sample, " a%cb 1%[1]c2", r)
			}
		}
		a := l.analyzer()
		defer a.release()
		a.count([]value.Value{value.Text(sample.String())})
		digest := crc32.NewIEEE()
		for _, t := range a.terms {
			fmt.Fprintln(digest, t.text, t.frequency)
		}
		l.digest = int(digest.Sum32() % (1 << digestBits))
	})
	return int(l.rules)<<digestBits | l.digest
}

// IsFormat1 reports whether a tokenizer's version is that of format 1.
func IsFormat1(tokenizer int) bool { return rules(tokenizer>>digestBits) == format1Rules }

// Format1Tokenizer returns the version that a new index has in a database of format 1.
func Format1Tokenizer(languageName string) (int, error) {
	l, err := findLanguage(languageName, format1Rules)
	if err != nil {
		return 0, err
	}
	return l.version(), nil
}

func versionName(version int) string {
	return fmt.Sprintf("%d.%06x", version>>digestBits, version&(1<<digestBits-1))
}
