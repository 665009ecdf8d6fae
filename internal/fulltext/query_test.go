package fulltext

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

func describe(q Query) string {
	var clauses []string
	for _, c := range q.clauses {
		s := []string{optional: "", required: "+", excluded: "-"}[c.demand]
		for i, slot := range c.slots {
			if i > 0 && !slot.joined {
				s += "_"
			}
			if s += slot.text; slot.prefix {
				s += "*"
			}
		}
		clauses = append(clauses, s)
	}
	return strings.Join(clauses, " ")
}

func TestParse(t *testing.T) {
	ix := testIndex(t, "english")
	for text, want := range map[string]string{
		`the Wings of birds`:          "wing bird",
		`to be -gone`:                 "to be -gone",
		`+the who`:                    "+the",
		`+wing -rotors aero*`:         "+wing aero* -rotor",
		`"angle of attack" -"a b"x`:   "+angl_of_attack x -a_b",
		`“swept win”* "boundary la*"`: "+swept_win* +boundari_la*",
		`well-known -e-mail +x.y`:     "well known +x_y wellknown -e_mail",
		`C++ x.y 2*3 (z) - + -- --w`:  "c x y 2 3 z w xy",
		`"lone quote`:                 "lone quot",
		`5" nail 6" bolt`:             "5 nail 6 bolt",
		`" "" * ' \ -"`:               "",
		`北京大学 人* -上海市`:                "北京 京大 大学 人 -上海市",
		`在"北京 大学"`:                    "在 +北京_大学",
	} {
		if q, err := ix.Parse(text, false); err != nil || describe(q) != want {
			t.Errorf("%s: got %q, %v; want %q", text, describe(q), err, want)
		}
	}
	if q, _ := ix.Parse("the swept win* -rotor", true); describe(q) != "+swept +win* -rotor" {
		t.Errorf("all words: got %q", describe(q))
	}
	if _, err := ix.Parse(strings.Repeat("w ", MaxQueryWords+1), false); !errors.Is(err, fault.Invalid) {
		t.Errorf("too many words: %v", err)
	}
}

func TestWhatPeopleTypeFindsTheText(t *testing.T) {
	for _, c := range []struct {
		language, query string
		field           value.Value
		want            string
	}{
		{"en", "obrien", value.Text("Dr O'Brien's note"), "Dr [O'Brien's] note"},
		{"en", "o’brien", value.Text("OBrien"), "[OBrien]"},
		{"en", "obri*", value.Text("O'Brien"), "[O'Brien]"},
		{"none", "obrien", value.Text("Ann O'Brien-Smith"), "Ann [O'Brien]-Smith"},
		{"none", "brien", value.Text("O'Brien"), "O'[Brien]"},
		{"en", "+nodejs", value.Text("a node.js-based tool"), "a [node.js]-based tool"},
		{"en", "node", value.Text("node.js"), "[node].js"},
		{"en", "node.js", value.Text("NodeJS"), "[NodeJS]"},
		{"en", `"nodejs server"`, value.Text("my node.js server"), "my [node.js server]"},
		{"en", "usa att", value.Text("AT&T, U.S.A."), "[AT&T], [U.S.A]."},
		{"en", "12", value.Text("pages 1-2"), ""},
		{"de", "Mueller", value.Text("Frau Müller"), "Frau [Müller]"},
		{"de", "müll*", value.Text("Mueller"), "[Mueller]"},
		{"de", "Seeuebung", value.Text("Seeübung"), "[Seeübung]"},
		{"en", "Mueller", value.Text("Müller"), ""},
		{"none", `"スシ"`, value.Text("おすし"), "お[すし]"},
		{"none", "らーめん", value.Text("ﾗｰﾒﾝ"), "[ﾗｰﾒﾝ]"},
		{"en", "20", value.Float(20), "[20]"},
		{"en", "20.0", value.Float(20), "[20.0]"},
		{"en", "20", value.Float(20.5), ""},
		{"en", "0.0000001", value.Float(1e-7), "[0.0000001]"},
		{"en", "10.1.2.*", value.Text("host 10.1.2.3"), "host [10.1.2.3]"},
		{"en", "10.1.2.*", value.Text("10.1.2 and 10.1.20.3"), "[10.1.2] and 10.1.20.3"},
		{"en", "1,*", value.Text("1,500 or 15"), "[1,500] or 15"},
	} {
		q, err := testIndex(t, c.language).Parse(c.query, false)
		if got := marked(q.Snippet(c.field)); err != nil || got != c.want {
			t.Errorf("%s in %s: got %q, %v; want %q", c.query, c.field, got, err, c.want)
		}
		a := q.language.analyzer()
		scored := q.admits(a, []value.Value{c.field}) && slices.ContainsFunc(q.lists(), func(l *list) bool { return a.weigh(l.pattern).frequency > 0 })
		if a.release(); scored != (c.want != "") {
			t.Errorf("%s in %s: the postings say %v", c.query, c.field, scored)
		}
	}
}

func TestPrefixReachesShorterStems(t *testing.T) {
	l := testIndex(t, "english").language
	for _, w := range strings.Fields("running university universities happy happiness aerodynamics generalization relational studies hopeful cafés") {
		for end := range w + " " {
			if end > 0 && !l.prefixPattern(w[:end]).matches(l.term(w)) {
				t.Errorf("%s* does not find %s", w[:end], w)
			}
		}
	}
	for prefix, w := range map[string]string{"runn": "rune", "cart": "car", "universit": "unit"} {
		if l.prefixPattern(prefix).matches(l.term(w)) {
			t.Errorf("%s* finds %s", prefix, w)
		}
	}
}

func marked(parts []Part) string {
	var s strings.Builder
	for _, p := range parts {
		if p.Match {
			p.Text = "[" + p.Text + "]"
		}
		s.WriteString(p.Text)
	}
	return s.String()
}

func TestSnippet(t *testing.T) {
	ix, filler := testIndex(t, "english"), strings.Repeat("lorem ipsum ", 30)
	for _, c := range []struct {
		query string
		field value.Value
		want  string
	}{
		{"the cafe runs", value.Text(" The CAFÉ is\n\t\x1brunning. "), "The [CAFÉ] is [running]."},
		{`"swept wing" -tail`, value.Text("a wing, a swept  wing, a tail"), "a wing, a [swept wing], a tail"},
		{"北京大学 aero*", value.Text("在北京大学学 aerodynamics"), "在[北京大学]学 [aerodynamics]"},
		{"red fox", value.Array(value.Text("red"), value.Int(3), value.Text("a red fox")), "a [red] [fox]"},
		{"fox", value.Text("no match"), ""},
		{"red fox", value.Text("red red red " + filler + "red fox " + filler),
			"…ipsum lorem ipsum lorem ipsum [red] [fox] " + strings.Repeat("lorem ipsum ", 9) + "lorem ipsum…"},
		{"fox", value.Text(filler + "fox"), "…" + strings.Repeat("lorem ipsum ", 13) + "[fox]"},
	} {
		q, _ := ix.Parse(c.query, false)
		if got := marked(q.Snippet(c.field)); got != c.want {
			t.Errorf("%s:\n got %q\nwant %q", c.query, got, c.want)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add(`+a -"b c"* “d`, "a b c d", uint8(0))
	f.Add("\xff-\" 北京*", "北京\u0301 'x' ǅ ﷺ", uint8(5))
	f.Add("x*", strings.Repeat("x", 400), uint8(1))
	f.Fuzz(func(t *testing.T, query, text string, n uint8) {
		ix := testIndex(t, languages[int(n)%len(languages)].name)
		q, err := ix.Parse(query, n > 127)
		if err != nil && len(query) <= MaxQueryWords {
			t.Fatal(err)
		} else if err != nil || !utf8.ValidString(text) {
			return
		}
		if terms := termsOf(ix, text); strings.ContainsRune(terms, termEnd) {
			t.Fatalf("a term holds the byte that ends one: %q", terms)
		}
		if s := marked(q.Snippet(value.Text(text))); !utf8.ValidString(s) || strings.ContainsAny(s, "\n\x1b") {
			t.Fatalf("the snippet is %q", s)
		}
	})
}
