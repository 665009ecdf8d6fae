package tabular

import (
	"strings"
	"testing"
)

const someObjectID = `{"$oid":"65BA1F20aabbccddeeff0011"}`

func TestExtendedJSON(t *testing.T) {
	const moment = `{"$time":"2024-01-31T10:00:00.5Z"}`
	for written, want := range map[string]string{
		someObjectID:                                                  `"65ba1f20aabbccddeeff0011"`,
		`{"$date":"2024-01-31T10:00:00.500Z"}`:                        moment,
		`{ "$date" : "2024-01-31T10:00:00.500+0000" }`:                moment,
		`{"$date":{"$numberLong":"1706695200500"}}`:                   moment,
		`{"$date":1706695200500}`:                                     moment,
		`{"$date":1.7066952005e12}`:                                   moment,
		`{"$date":{"$numberLong":"-1"}}`:                              `{"$time":"1969-12-31T23:59:59.999Z"}`,
		`[{"$numberInt":"-7"},{"$numberLong":"9223372036854775807"}]`: `[-7,9223372036854775807]`,
		`[{"$numberDouble":"1"},{"$numberDouble":"-0.0"},{"$numberDouble":"-Infinity"},+Infinity]`:           `[1.0,-0.0,{"$float":"-Infinity"},{"$float":"Infinity"}]`,
		`[{"$numberDecimal":"19.90"},{"$numberDecimal":"12"},{"$numberDecimal":"1.5E+3"}]`:                   `[19.9,12,1500.0]`,
		`[{"$numberDecimal":"0.10000000000000001"},{"$numberDecimal":"1E-999"},{"$numberDecimal":"1E+999"}]`: `["0.10000000000000001","1E-999","1E+999"]`,
		`[{"$binary":{"subType":"80","base64":"AAE="}},{"$type":"0","$binary":""}]`:                          `[{"$bytes":"AAE="},{"$bytes":""}]`,
		`{"$binary":{"base64":"AAECAwQFBgcICQoLDA0ODw==","subType":"04"}}`:                                   `"00010203-0405-0607-0809-0a0b0c0d0e0f"`,
		`{"$uuid":"00010203-0405-0607-0809-0a0b0c0d0e0f"}`:                                                   `"00010203-0405-0607-0809-0a0b0c0d0e0f"`,
		`{"$timestamp":{"t":1706695200,"i":2}}`:                                                              `{"t":1706695200,"i":2}`,
		`{"$regularExpression":{"pattern":"^a","options":"i"}}`:                                              `{"pattern":"^a","options":"i"}`,
		`{"$regex":"^a","$options":"i"}`:                                                                     `{"pattern":"^a","options":"i"}`,
		`[{"$symbol":"s"},{"$code":"f()"},{"$undefined":true}]`:                                              `["s","f()",null]`,
		`{"$code":"f()","$scope":{"n":{"$numberInt":"1"}}}`:                                                  `{"code":"f()","scope":{"n":1}}`,
		`{"$dbPointer":{"$ref":"c","$id":` + someObjectID + `}}`:                                             `{"$ref":"c","$id":"65ba1f20aabbccddeeff0011"}`,
		`{"$ref":"c","$id":{"$numberInt":"1"}}`:                                                              `{"$ref":"c","$id":1}`,
		`[{"$minKey":1},{"$gt":1},{"$date":1,"x":2}]`:                                                        `[{"$minKey":1},{"$gt":1},{"$date":1,"x":2}]`,
		`[ISODate("2024-01-31T10:00:00.5Z"),new Date(1706695200500),NumberLong(7),NumberDecimal("0.5")]`:     "[" + moment + "," + moment + ",7,0.5]",
	} {
		if got := readAll(t, `{"v":`+written+"}", Options{}); got != `{"v":`+want+"}" {
			t.Errorf("%s:\n got %s\nwant %s", written, got, want)
		}
	}
}

func TestExtendedJSONIsAnnouncedAndCanBeForbidden(t *testing.T) {
	const file = `{"_id":1,"ref":` + someObjectID + `,"d":{"$numberDecimal":"1.00000000000000000001"}}`
	wantReport(t, file, Options{}, "MongoDB Extended JSON", "--dialect plain", "decimals with more digits")
	wantReport(t, `{"at":{"$date":"soon"}}`, Options{}, "stay objects")
	for _, c := range []struct {
		file    string
		options Options
		want    string
	}{
		{file, Options{Dialect: Plain}, file},
		{`{"ref":` + someObjectID + "}", Options{ID: "ref.$oid"}, `{"_id":"65ba1f20aabbccddeeff0011","ref":"65ba1f20aabbccddeeff0011"}`},
		{`{"a":{"$numberDouble":"NaN"},"b":NaN}`, Options{Null: []string{"NaN"}}, `{"a":null,"b":null}`},
		{`{"a":{"$numberInt":"1"},"b":{"$bytes":""}}`, Options{Dialect: MongoDB}, `{"a":1,"b":{"$bytes":""}}`},
	} {
		if got := readAll(t, c.file, c.options); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.file, got, c.want)
		}
	}
	refusals{
		{`{"a":{"$numberDecimal":"NaN"}}`, Options{}, []string{"--null NaN"}},
		{`{"a":{"$date":{"$numberLong":"9223372036854775807"}}}`, Options{}, []string{`field "a"`, "years 0 to 9999"}},
		{file + "\n" + `{"a":{"$oid":"12"}}`, Options{}, []string{"line 2", "$oid", "--dialect plain"}},
		{`{"_id":{"$date":0}}`, Options{}, []string{"--type _id=text"}},
		{`{"_id":` + someObjectID + "}", Options{Dialect: Plain}, []string{"--dialect mongodb"}},
		{file + strings.Repeat("\n", chunkSize) + `{"a":{"$bytes":""}}`, Options{}, []string{"--dialect zdb"}},
	}.check(t)
}

func TestExportsAreNotTakenForExtendedJSON(t *testing.T) {
	for _, want := range []string{
		`{"_id":1,"a":[{"$numberInt":"1"},{"b":{"$date":{"$numberLong":"2"}}}],"c":{"$oid":"no id"}}`,
		`{"_id":"h234567abcdefghi","a":{"$date":0}}`,
		`{"_id":1,"a":{"$date":0},"b":{"$bytes":""}}`,
	} {
		for _, format := range []string{"json", "jsonl", "csv"} {
			file := writeAll(t, format, Style{Export: true}, documents(t, want)...)
			if got := readAll(t, file, Options{}); got != want {
				t.Errorf("%s came back as %s", file, got)
			}
		}
	}
	const older = `{"_id":1,"a":{"$date":0}}` + "\n" + `{"_id":2,"a":{"$time":"2024-01-31T00:00:00Z"}}`
	if got := readAll(t, older, Options{}); got != older {
		t.Errorf("an export without $object came back as %s", got)
	}
}
