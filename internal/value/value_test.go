package value

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/zdb/zdb/internal/fault"
)

func drawValue(t *rapid.T, depth int) Value {
	long := strings.Repeat("x", rapid.SampledFrom([]int{0, 0, 0, CutAt - 4, CutAt - 2, CutAt}).Draw(t, "length"))
	last := 10
	if depth == 0 {
		last = 8
	}
	switch rapid.IntRange(0, last).Draw(t, "kind") {
	case 0:
		return Null
	case 1:
		return Bool(rapid.Bool().Draw(t, "bool"))
	case 2:
		return Int(rapid.Int64().Draw(t, "int"))
	case 3:
		return Float(rapid.Float64().Draw(t, "float"))
	case 4:
		return Float(float64(rapid.Int64().Draw(t, "digits")) / rapid.SampledFrom(powersOfTen[:]).Draw(t, "scale"))
	case 5:
		return rapid.SampledFrom([]Value{
			Int(math.MinInt64), Int(math.MaxInt64), Int(1<<53 + 1), Int(0), Float(1 << 53), Float(1 << 63), Float(-(1 << 63)),
			Float(math.Copysign(0, -1)), Float(math.Inf(1)), Float(math.Inf(-1)), Float(-5e-324), Time(time.Unix(0, 0).UTC()),
		}).Draw(t, "edge")
	case 6:
		return Text(long + rapid.StringOfN(rapid.RuneFrom([]rune("\x00\x01\x02a\"\\\n\u0085é😀")), 0, 4, -1).Draw(t, "text"))
	case 7:
		return Bytes(append([]byte(long), rapid.SliceOfN(rapid.Byte(), 0, 4).Draw(t, "bytes")...))
	case 8:
		at := time.Unix(rapid.Int64Range(minSeconds+secondsPerDay, maxSeconds-secondsPerDay).Draw(t, "seconds"), rapid.Int64Range(0, 1e9-1).Draw(t, "nanos"))
		return Time(at.In(time.FixedZone("", 60*rapid.IntRange(-maxZone, maxZone).Draw(t, "zone"))))
	case 9:
		var items []Value
		for range rapid.IntRange(0, 3).Draw(t, "items") {
			items = append(items, drawValue(t, depth-1))
		}
		return Array(items...)
	}
	var o Object
	for _, name := range rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"a", "b", "", jsonTime, jsonObject}), 0, 3, rapid.ID).Draw(t, "names") {
		o = append(o, Field{name, drawValue(t, depth-1)})
	}
	return o.Value()
}

// plainCompare states the order of values without the help of keys.
func plainCompare(a, b Value) int {
	exact := func(v Value) *big.Float {
		if v.kind == KindInt {
			return new(big.Float).SetInt64(v.Int())
		}
		return big.NewFloat(v.Float())
	}
	flat := func(o Object) (items []Value) {
		for _, f := range slices.SortedFunc(slices.Values(o), func(a, b Field) int { return cmp.Compare(a.Name, b.Name) }) {
			items = append(items, Text(f.Name), f.Value)
		}
		return items
	}
	switch {
	case a.IsNumber() && b.IsNumber():
		return exact(a).Cmp(exact(b))
	case a.kind != b.kind:
		return cmp.Compare(a.kind, b.kind)
	case a.kind == KindArray:
		return slices.CompareFunc(a.Items(), b.Items(), plainCompare)
	case a.kind == KindObject:
		return slices.CompareFunc(flat(a.Object()), flat(b.Object()), plainCompare)
	}
	return cmp.Or(cmp.Compare(a.number, b.number), cmp.Compare(a.nanos, b.nanos), cmp.Compare(a.text, b.text))
}

func TestKeysKeepOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var values []Value
		for range 25 {
			values = append(values, drawValue(t, 2))
		}
		for _, a := range values {
			for _, b := range values {
				want := plainCompare(a, b)
				up := bytes.Compare(AppendKey(nil, a), AppendKey(nil, b))
				down := bytes.Compare(AppendOrdered(nil, a, true), AppendOrdered(nil, b, true))
				if Compare(a, b) != want || up != want || down != -want {
					t.Fatalf("%s against %s: want %d, got %d by keys and %d by inverted keys", a, b, want, up, down)
				}
				if equal := bytes.Equal(AppendIndexKey(nil, a, false), AppendIndexKey(nil, b, false)); equal != (want == 0) {
					t.Fatalf("%s against %s: index keys equal: %v", a, b, equal)
				}
			}
			for _, descending := range []bool{false, true} {
				key := AppendIndexKey(nil, a, descending)
				if n, err := IndexKeyLen(AppendIndexKey(key, values[0], false), descending); n != len(key) || err != nil {
					t.Fatalf("key of %s: length %d, %v; want %d", a, n, err, len(key))
				}
			}
			if ValidateID(a) == nil {
				if id, err := DecodeID(AppendKey(nil, a)); id != a {
					t.Fatalf("id %s came back as %s, %v", a, id, err)
				}
			}
		}
	})
}

func TestFormsLoseNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		doc := Object{{IDField, Int(7)}}
		for i := range 12 {
			doc = append(doc, Field{strconv.Itoa(i), drawValue(t, 3)})
		}
		check := func(form string, got, want Object, err error) {
			if err != nil || got.String() != want.String() || !Identical(got.Value(), want.Value()) {
				t.Fatalf("%s: %s came back as %s, %v", form, want, got, err)
			}
		}
		stored := AppendStored(nil, doc)
		got, err := DecodeStored(Int(7), stored)
		check("stored", got, doc, err)
		got, err = PickStored(Int(7), stored, []string{"3", "absent"})
		check("picked", got, Object{doc[0], doc[4]}, err)
		got, err = ParseJSONObject([]byte(doc.String()))
		check("JSON", got, doc, err)
		v, err := mapper.FromGo(mapper.Document(doc))
		check("Go", v.Object(), doc, err)
		if _, err := DecodeStored(Int(7), stored[:rapid.IntRange(0, len(stored)-1).Draw(t, "cut")]); !errors.Is(err, fault.Corrupt) {
			t.Fatalf("a cut document gave %v", err)
		}
	})
}

func TestJSONRefusals(t *testing.T) {
	for input, want := range map[string]string{
		`{"a":1,"a":2}`:           `"a" appears twice`,
		`{"a":1,}`:                "byte 8: expected a field's name",
		`[1,]`:                    "expected a value",
		`12345678901234567891`:    "does not fit in 64 bits",
		`1e999`:                   "does not fit",
		`01`:                      "expected the end",
		`"\ud800"`:                "surrogate",
		"\"\xff\"":                "UTF-8",
		`{"$time":"yesterday"}`:   `"$time" must hold a time`,
		strings.Repeat("[", 1000): "nest more than",
	} {
		if _, err := ParseJSON([]byte(input)); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30s: got %v, want %q", input, err, want)
		}
	}
}

type (
	testField struct {
		Name  string
		Value any
	}
	testDocument []testField
)

var mapper Mapper[testDocument, testField]

func TestStructs(t *testing.T) {
	type Base struct{ Hidden, Shown int }
	type record struct {
		ID string `json:"_id"`
		Base
		Hidden  string
		Skipped int     `json:"-"`
		Empty   []int   `json:"empty,omitempty"`
		Quoted  int64   `json:"quoted,string"`
		Small   float32 `json:"small"`
		When    *time.Time
		Raw     []byte
		Addr    netip.Addr
		Counts  map[int]uint8
		Any     any
	}
	when := time.Date(2024, 1, 31, 0, 0, 0, 0, time.UTC)
	in := record{
		Base: Base{Shown: 1}, Hidden: "h", Quoted: 5, Small: 0.1, When: &when, Raw: []byte{1},
		Addr: netip.MustParseAddr("192.0.2.1"), Counts: map[int]uint8{2: 3}, Any: map[string]any{"n": int64(1)},
	}
	v, err := mapper.FromGo(in)
	const want = `{"Shown":1,"Hidden":"h","quoted":"5","small":0.1,"When":{"$time":"2024-01-31T00:00:00Z"},` +
		`"Raw":{"$bytes":"AQ=="},"Addr":"192.0.2.1","Counts":{"2":3},"Any":{"n":1}}`
	if err != nil || v.String() != want {
		t.Fatalf("got %s, %v\nwant %s", v, err, want)
	}
	var out record
	if err := mapper.ToGo(v, &out); err != nil || !reflect.DeepEqual(in, out) {
		t.Fatalf("got %+v, %v\nwant %+v", out, err, in)
	}
}

func TestGoRefusals(t *testing.T) {
	type link struct{ Next *link }
	cycle := &link{}
	cycle.Next = cycle
	for _, x := range []any{math.NaN(), uint64(1 << 63), "\xff", make(chan int), cycle, time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)} {
		if _, err := mapper.FromGo(x); !errors.Is(err, fault.Invalid) {
			t.Errorf("a %T gave %v", x, err)
		}
	}
	for v, target := range map[Value]any{Int(300): new(int8), Int(-1): new(uint), Float(1.5): new(int), Int(1<<53 + 1): new(float64), Text("1"): new(int)} {
		if err := mapper.ToGo(v, target); !errors.Is(err, fault.Invalid) {
			t.Errorf("%s into %T gave %v", v, target, err)
		}
	}
}

func TestNewID(t *testing.T) {
	last := ""
	for range 10000 {
		id := NewID().Text()
		if len(id) != 16 || id <= last || id[0] < 'a' {
			t.Fatalf("%q after %q", id, last)
		}
		last = id
	}
}

func TestParseFields(t *testing.T) {
	terms, err := ParseFields(`country, -address.zip code`, `"a.b"."-c""d"`)
	want := Terms{{Path: NewPath("country")}, {Path: NewPath("address", "zip code"), Descending: true}, {Path: NewPath("a.b", `-c"d`)}}
	if again, _ := ParseFields(terms.String()); err != nil || !reflect.DeepEqual(terms, want) || !reflect.DeepEqual(again, want) {
		t.Errorf("got %v, %v, then %v", terms, err, again)
	}
	for _, bad := range []string{"", "a,", "a..b", `"a`, `"a"b`, "-"} {
		if _, err := ParseFields(bad); !errors.Is(err, fault.Invalid) {
			t.Errorf("%q gave %v", bad, err)
		}
	}
}

const sample = `{"a":[1,-2.5,1e300,null,true],"b":{"c":"é\n"},"t":{"$time":"2024-01-31T01:02:03.4+02:00"},"x":{"$bytes":"AAE="}}`

func FuzzParseJSON(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		v, err := ParseJSON(data)
		if err != nil {
			return
		}
		if again, err := ParseJSON([]byte(v.String())); !json.Valid(data) || err != nil || !Identical(v, again) {
			t.Fatalf("%q read as %s, then as %s, %v", data, v, again, err)
		}
	})
}

func FuzzDecodeStored(f *testing.F) {
	doc, _ := ParseJSONObject([]byte(sample))
	f.Add(AppendStored(nil, doc))
	f.Add(append([]byte{1, 0}, bytes.Repeat([]byte{storedArray, 1}, 500)...))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, whole := DecodeStored(Int(1), data)
		if _, picked := PickStored(Int(1), data, []string{"b"}); (whole == nil) != (picked == nil) {
			t.Fatalf("decoding gave %v, picking %v", whole, picked)
		}
	})
}

func FuzzKeys(f *testing.F) {
	doc, _ := ParseJSONObject([]byte(sample))
	f.Add(AppendKey(nil, doc.Value()))
	f.Add(AppendKey(nil, Int(-300)))
	f.Fuzz(func(t *testing.T, key []byte) {
		if n, _ := IndexKeyLen(key, false); n > len(key) {
			t.Fatalf("length %d of %x", n, key)
		}
		if id, err := DecodeID(key); err == nil && !bytes.Equal(AppendKey(nil, id), key) {
			t.Fatalf("%x read as %s", key, id)
		}
	})
}
