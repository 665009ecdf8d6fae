package where

import (
	"errors"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

var row, _ = value.ParseJSONObject([]byte(`{"n":5,"f":5.0,"big":9007199254740993,"s":"San José","none":null,"ok":true,
	"zip code":"02134","in":1,"tags":["a",2,null],"at":{"city":"Paris"},"day":"2024-02-01",
	"t":{"$time":"2024-02-01T01:00:00+01:00"},"b":{"$bytes":"AAE="},"pct":"5%","any":1,"lower":2,"ilike":3,"lower(s)":"own","greek":"ΟΔΟΣ",
	"items":[{"sku":"A","qty":1,"ok":true},{"sku":"b","qty":9,"most":5,"tags":["x"],"parts":[{"n":1}]}],"empty":[]}`))

var answers = map[Truth][]string{
	True: {
		"", "n = 5.0", "f == 5", "n = f", "4 < n", "n <> 4", "big > 9007199254740992.0", "n between 5 and 6", "n not between 6 and 7",
		"n != 'five'", "s > 'San'", "s like 'San%'", "s like '%Jos_'", "s not like 'san%'", `pct like '5!%' escape '!'`,
		`"zip code" in ('02134', '10001')`, `"in" = 1`, "n not in (1, 'x')", "absent not in ()", "n in (null, 5)",
		"none is null", "absent IS NULL", "at.city.x is null", "not n is null", "n is not null", "at.city = 'Paris'",
		"tags contains 'a'", "tags contains 2.0", "tags not contains 'b'", "ok", "ok is true", "none is not false",
		"t = '2024-02-01'", "t > '2024-01-31 23:59'", "t in ('2024-02-01')", "t = date '2024-02-01'", "day >= '2024-01-31'",
		"b = x'0001'", `at = json '{"city":"Paris"}'`, "none = 1 or n = 5", "n = 1 and n = 2 or n = 5", "null is null", "5 between n and f",
		"not (none = 1 and n = 4)",
		"items.sku = 'A'", "items.sku != 'A'", "items.sku = 'A' and items.qty > 2", "items.sku not in ('A')", "items.sku not like 'A'",
		"items.most is null", "items.most is not null", "items.ok is not true", "items.qty not between 2 and 10", "items.qty > items.most",
		"items.parts.n = 1", "items.sku contains 'A'", "items.tags contains 'x'", "items.sku not contains 'C'", "not items.sku = 'C'",
		"items[1].sku = 'b'", "tags[1] = 2", "items[2].sku is null", "empty.sku is null", `"n" between "items".qty and 6`,
		"any(items, sku = 'b' and qty > 2)", "ANY (items, any(parts, n = 1))", "any(at, city = 'Paris')", "not any(absent, n = 1)",
		"lower(s) = 'san josé'", "lower(s) = lower('SAN JOSÉ')", "lower(items.sku) in ('a')", "lower(n) = 5", "lower(tags) contains 'a'",
		"s ilike 'SAN%É'", "items.sku not ilike 'B'", "greek ilike 'οδος'", "greek ilike 'ΟΔΟΣ%'", "'Ab' ilike 'aB'",
		"any = 1 and lower = 2 and ilike = 3", `"lower(s)" = 'own'`,
		"t = '2024-02-01 00:00:00+00'", "t = '2024-01-31T19:00:00-0500'", "t >= '2024/2/1'", "t = ' 1 Feb 2024 '", "t > timestamp '31.01.2024'",
	},
	False: {
		"n = '5'", "n in ()", "s like 'San'", "s like '_'", "n contains 5", "not ok", "none = 1 and n = 4", "none is true",
		"day = date '2024-02-01'", "n = 1 and (n = 2 or n = 5)", "not n = 5 and n = 4", "1 > 2",
		"items.qty between 2 and 8", "not items.sku = 'A'", "items.sku not contains 'A'", "items[0].sku = 'b'", "tags = 'a'", "s not ilike 'san%'",
		"any(items, sku = 'A' and qty > 2)", "any(empty, true)", "any(items, absent = 1)", "t != '2024-02-01 00:00:00 UTC'",
	},
	Unknown: {
		"none = 1", "absent != 1", "n = null", "not absent > 1", "n < 'x'", "not n < 'x'", "n not in (1, null)", "absent in (1)",
		"n like '5'", "s like null", "absent contains 1", "tags contains null", "none = 1 or n = 4", "t > 'soon'", "n = absent",
		"items.most = 4", "empty.sku = 'A'", "items.qty < items.most", "n ilike '5'",
	},
}

func TestEval(t *testing.T) {
	for want, conditions := range answers {
		for _, source := range conditions {
			e, err := Parse(source)
			if err != nil {
				t.Errorf("%s: %v", source, err)
			} else if got, negated := e.Eval(row), Negate(e).Eval(row); got != want || negated != -want {
				t.Errorf("%s: got %d and negated %d, want %d", source, got, negated, want)
			}
		}
	}
}

func TestPlaceholders(t *testing.T) {
	list := value.Array(value.Int(6), value.Int(5))
	e, err := Parse("s != ? and n in ? and n in (?) and s != '?'", value.Text("' or ''='"), list, list)
	if want := `s != ''' or ''''=''' and n in (5, 6) and n in (5, 6) and s != '?'`; err != nil || e.String() != want {
		t.Errorf("got %v, %v; want %s", e, err, want)
	}
	if _, err := Parse("n = ?", list, list); !errors.Is(err, fault.Invalid) {
		t.Errorf("a spare value gave %v", err)
	}
}

func TestErrorsPointAtThePlace(t *testing.T) {
	for source, want := range map[string]string{
		"é > and b":                             "character 5: expected a field or a value, found the keyword \"and\"; a field of that name goes in double quotes\n  é > and b\n      ^",
		"a = 'x":                                "character 5: this quote is never closed",
		`a = "FR"`:                              "character 5: text goes in single quotes",
		"a in (FR)":                             "character 7: expected a value",
		"a = 1 && b = 2":                        `character 7: unexpected '&'; write "and"`,
		"a > 2024-01-31":                        "character 5: this is not a number",
		"(a = 1":                                `character 7: expected ")", found the end`,
		"a = 1 b":                               "character 7: expected \"and\"",
		"zip code = 1":                          "character 5: expected an operator",
		"a = ?":                                 "character 5: no value was given",
		"a like 5":                              "character 8: a pattern must be text",
		"items[-1].a = 1":                       "character 7: expected the place of a member",
		"upper(s) = 'A'":                        "character 1: there is no function",
		"any('x', a = 1)":                       "character 5: expected the field",
		"t > date '01/02/2024'":                 "character 10: this may have the day or the month first",
		strings.Repeat("lower(", 1000):          "nest at most",
		"5":                                     "character 2: expected an operator",
		strings.Repeat("(", 1000):               "nest at most",
		strings.Repeat("a or ", MaxTests) + "a": "at most 10000 tests",
	} {
		if _, err := Parse(source); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30s: got %v\nwant %s", source, err, want)
		}
	}
}

func TestFormat1KeepsItsMeaning(t *testing.T) {
	for source, want := range map[string]Truth{
		"items.sku = 'A'": Unknown, "items.sku is null": True, "not items.sku = 'C'": Unknown, "items.sku contains 'A'": Unknown,
		"t = '2024/2/1'": False, "t in ('2024/2/1')": False, "at.city = 'Paris'": True,
	} {
		if e, err := ParseFormat1(source); err != nil || e.Eval(row) != want || SameInFormat1(source) {
			t.Errorf("%s: got %v, %v; want %d, and another meaning today", source, e, err, want)
		}
	}
	if source := `t = '2024-02-01' and "lower(s)" not in ('x')`; !SameInFormat1(source) {
		t.Errorf("%s has not changed", source)
	}
	for _, source := range []string{"s ilike 'a'", "lower(s) = 'a'", "tags[0] = 1", "any(items, true)", "t != '2024/2/1'", "n = 1 or at.secret is not true"} {
		if got, err := ToFormat1(source); err == nil {
			t.Errorf("%s became %s", source, got)
		}
	}
}

func TestLikeAgreesWithRegexp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern := rapid.StringOfN(rapid.RuneFrom([]rune("aé%_")), 0, 6, -1).Draw(t, "pattern")
		compiled, _ := compileLike(pattern, "")
		re := regexp.MustCompile("^" + strings.NewReplacer("%", ".*", "_", ".").Replace(pattern) + "$")
		for range 20 {
			text := rapid.StringOfN(rapid.RuneFrom([]rune("aé")), 0, 6, -1).Draw(t, "text")
			if got := matchLike(compiled, text); got != re.MatchString(text) {
				t.Fatalf("%q like %q: got %v", text, pattern, got)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, conditions := range answers {
		for _, source := range conditions {
			f.Add(source)
		}
	}
	f.Fuzz(func(t *testing.T, source string) {
		e, err := Parse(source)
		if err != nil {
			return
		}
		if again, err := Parse(e.String()); err != nil || again.Eval(row) != e.Eval(row) {
			t.Fatalf("%q was written as %q, which gave %v, %v", source, e, again, err)
		}
	})
}
