package fulltext

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

func testIndex(t testing.TB, languageName string) Index {
	t.Helper()
	name, tokenizer, err := Settings(languageName)
	if err != nil {
		t.Fatal(err)
	}
	ix, err := Open(btree.Key("i"), name, tokenizer)
	if err != nil {
		t.Fatal(err)
	}
	return ix
}

func format1Index(t testing.TB, languageName string) Index {
	t.Helper()
	tokenizer, err := Format1Tokenizer(languageName)
	if err != nil {
		t.Fatal(err)
	}
	ix, err := Open(btree.Key("i"), languageName, tokenizer)
	if err != nil {
		t.Fatal(err)
	}
	return ix
}

// termsOf returns the distinct terms of a text, in the order met.
func termsOf(ix Index, text string) string {
	a := ix.language.analyzer()
	defer a.release()
	a.count([]value.Value{value.Text(text)})
	terms := make([]string, len(a.terms))
	for i, t := range a.terms {
		terms[i] = t.text
	}
	return strings.Join(terms, " ")
}

func TestTerms(t *testing.T) {
	for _, c := range []struct{ language, text, want string }{
		{"en", "The Running dogs' owner’s cats", "the run dog owner cat"},
		{"en", "don't e-mail bob@python.org about C++, snake_case or 3.14 and 1,000.", "dont e mail bob python org about c snake case or 3.14 and 1,000 snakecas pythonorg email"},
		{"none", "U.S.A. 555-1234 covid-19 a-b-c-d-e", "u s a 555 1234 covid 19 b c d e de cd bc ab covid19 sa us usa"},
		{"none", "Café CAFE cafe\u0301 Straße STRASSE Łódź İstanbul ﬁn Ｚｄｂ soft\u00adhyphen", "cafe strasse lodz istanbul fin zdb softhyphen"},
		{"none", "ΟΔΌΣ οδος שָׁלוֹם كَتَبَ हिन्दी", "οδοσ שלום كتب हिन्दी"},
		{"none", "a\u200bb — 🙂 \u0301 \u0640", "a b"},
		{"none", "北京大学。生", "北 京 北京 大 京大 学 大学 生"},
		{"none", "Go言語 ｶﾞｽ", "go 言 語 言語 が す がす"},
		{"none", "한국 \u1112\u1161\u11ab\u1100\u116e\u11a8", "한 국 한국"},
		{"none", "น้ำดี", "น้ ํา น้ํา ดี ําดี"},
		{"fr", "l'éléphant ELEPHANTS aimée aimer aimee", "l eleph aim leleph"},
		{"es", "revolución revoluciones revolucion", "revolu"},
		{"pt", "informação informações informacao", "inform"},
		{"de", "Häuser Haus hauser", "haus"},
		{"de", "Müller Mueller MULLER Öl Oel Quelle Bauer", "mull ol quell bau"},
		{"da", "Århus Aarhus", "arhus"},
		{"ru", "красный Красная ёлка елки", "красн елк"},
		{"tr", "kitapları kitap", "kitap"},
		{"none", strings.Repeat("é", 5000), strings.Repeat("e", maxTermBytes)},
	} {
		if got := termsOf(testIndex(t, c.language), c.text); got != c.want {
			t.Errorf("%s %.60q:\n got %q\nwant %q", c.language, c.text, got, c.want)
		}
	}
}

// A change in the digest means that stored postings can no longer be derived
// again. Add a version of the rules, and leave those that were released as they are.
func TestRulesAreFixed(t *testing.T) {
	if got, want := digestOfRules(t, format1Index), "1 306802e3b46cadf3"; got != want {
		t.Errorf("the rules of format 1 and their digest are %q, want %q", got, want)
	}
	if got, want := digestOfRules(t, testIndex), "2 a5c0b4e7670dc1f3"; got != want {
		t.Errorf("the newest rules and their digest are %q, want %q", got, want)
	}
}

func digestOfRules(t *testing.T, open func(testing.TB, string) Index) string {
	digest := sha256.New()
	plain := open(t, "none")
	for r := range rune(0x32400) {
		// The large blocks of ideographs and syllables are alike throughout.
		if !unicode.In(r, unicode.Han, unicode.Hangul) || r < 0x3400 || r%64 == 0 {
			if unicode.Is(repertoire, r) && !unicode.Is(unicode.Co, r) {
				fmt.Fprintln(digest, termsOf(plain, fmt.Sprintf("%c a%[1]cb 1%[1]c2", r)))
			}
		}
	}
	for _, name := range Languages() {
		ix := open(t, name)
		fmt.Fprintln(digest, name, ix.language.version())
		err := ix.Postings(t.Context(), value.Int(7), []value.Value{value.Text(probeWords + " skis skis"), value.Float(1.5)}, func(k btree.Key, v btree.Value) error {
			_, err := fmt.Fprintf(digest, "%x %x\n", k, v)
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return fmt.Sprintf("%d %.8x", plain.language.rules, digest.Sum(nil))
}

func TestPostingsEndWithTheContext(t *testing.T) {
	var text strings.Builder
	for i := range 20000 {
		fmt.Fprintf(&text, "w%d ", i)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for _, most := range []int{5000, 0} { // It ends during the first call, and before the second.
		emitted := 0
		err := testIndex(t, "none").Postings(ctx, value.Int(1), []value.Value{value.Text(text.String())}, func(btree.Key, btree.Value) error {
			emitted++
			cancel()
			return nil
		})
		if !errors.Is(err, context.Canceled) || emitted > most {
			t.Errorf("%d postings, and %v", emitted, err)
		}
	}
}

func TestOpenRefusesOtherRules(t *testing.T) {
	name, tokenizer, _ := Settings("FR")
	if _, err := Open(nil, name, tokenizer+1); name != "french" || err == nil || !strings.Contains(err.Error(), "add the index again") {
		t.Errorf("language %q with another tokenizer: %v", name, err)
	}
	if _, _, err := Settings("klingon"); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), "german") {
		t.Errorf("an unknown language: %v", err)
	}
}

func TestPostingsRunByFallingWeight(t *testing.T) {
	ix, random := testIndex(t, "none"), rand.New(rand.NewPCG(1, 2))
	draw := func() weight {
		return weight{uint16(1 + random.IntN(maxFrequency>>random.IntN(16))), 1 + random.Uint32N(1<<random.IntN(26))}
	}
	for range 20000 {
		a, b := draw(), draw()
		if random.IntN(2) == 0 {
			b = weight{max(a.frequency-1, 1), max(a.distinct-1, 1)}
		}
		left, right := uint64(a.distinct)*uint64(b.frequency), uint64(b.distinct)*uint64(a.frequency)
		if order := bytes.Compare(a.appendKey(nil), b.appendKey(nil)); (order < 0) != (left < right) || (order == 0) != (left == right) {
			t.Fatalf("the keys of %v and %v compare as %d", a, b, order)
		}
		p, err := ix.decode(btree.Entry{Key: append(a.appendKey(ix.appendTerm(nil, "t")), "id"...), Value: a.appendValue(nil)})
		if err != nil || p.weight != a || string(p.id) != "id" {
			t.Fatalf("%v came back as %v, %v", a, p, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	ix := testIndex(f, "none")
	for _, w := range []weight{{1, 1}, {3, 1000}, heaviest} {
		f.Add(append(w.appendKey(nil), 0x11, 2), w.appendValue(nil))
	}
	f.Add([]byte{0xff, 1}, []byte{0x80})
	f.Add([]byte{0, 5}, []byte{})
	f.Fuzz(func(t *testing.T, rest, stored []byte) {
		p, err := ix.decode(btree.Entry{Key: append(ix.appendTerm(nil, "t"), rest...), Value: stored})
		if err != nil && !errors.Is(err, fault.Corrupt) {
			t.Fatal(err)
		}
		if err == nil && (p.distinct == 0 || !bytes.Equal(append(p.appendKey(nil), p.id...), rest) || !bytes.Equal(p.appendValue(nil), stored)) {
			t.Fatalf("%x %x was misread as %v", rest, stored, p)
		}
	})
}

func checkShortcut(t *testing.T, l *language, text string) {
	t.Helper()
	if fast, full := l.appendWords(nil, text), l.appendUnicodeWords(nil, text, 0); !slices.Equal(fast, full) {
		t.Fatalf("%q: the shortcut for ASCII gives %v, the full rules %v", text, fast, full)
	}
}

func TestShortcutAgreesWithUnicode(t *testing.T) {
	alphabet, random := []rune("aZ09 \n\t.,;:'_-\"é’\u0301中カ"), rand.New(rand.NewPCG(3, 4))
	for _, name := range []string{"english", "none"} {
		l := testIndex(t, name).language
		for range 20000 {
			text := make([]rune, random.IntN(10))
			for i := range text {
				text[i] = alphabet[random.IntN(len(alphabet))]
			}
			checkShortcut(t, l, string(text))
		}
	}
}
