package tabular

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/value"
)

// MongoDB's Extended JSON writes each type that JSON lacks as a wrapper: an object
// with fixed names. These are the wrappers of version 2, canonical and relaxed, and
// of version 1. A DBRef, $minKey and $maxKey stay the objects that they are.

var (
	errNoWrapper = errors.New("the object has other names than a wrapper")
	errMalformed = errors.New("it is not valid Extended JSON")
	errNaN       = errors.New("NaN is not JSON and cannot be stored; pass --null NaN to store null in its place")
)

// readMongoWrapper returns the value that o stands for.
func readMongoWrapper(o value.Object) (value.Value, error) {
	switch {
	case len(o) == 1:
		return readMongoValue(o[0].Name, o[0].Value)
	case len(o) == 2 && o[0].Name > o[1].Name:
		return readMongoPair(o[1], o[0])
	case len(o) == 2:
		return readMongoPair(o[0], o[1])
	}
	return value.Null, errNoWrapper
}

func readMongoValue(name string, v value.Value) (value.Value, error) {
	switch name {
	case "$oid":
		return mongoObjectID(v)
	case "$date":
		return mongoDate(v)
	case "$numberInt", "$numberLong":
		return mongoInteger(v)
	case "$numberDouble":
		return mongoDouble(v)
	case "$numberDecimal":
		return mongoDecimal(v)
	case "$binary":
		return mongoBinary(v)
	case "$uuid", "$symbol", "$code":
		return valid(v, v.Kind() == value.KindText)
	case "$undefined":
		return valid(value.Null, v.Kind() == value.KindBool && v.Bool())
	case "$timestamp":
		return valid(v, hasJust(v.Object(), "t", "i"))
	case "$regularExpression":
		return valid(v, hasJust(v.Object(), "pattern", "options"))
	case "$dbPointer":
		return valid(v, hasJust(v.Object(), "$ref", "$id"))
	}
	return value.Null, errNoWrapper
}

// readMongoPair reads a wrapper of two fields, given in the order of their names.
func readMongoPair(first, second value.Field) (value.Value, error) {
	switch {
	case first.Name == "$binary" && second.Name == "$type":
		return mongoBytes(first.Value, second.Value)
	case first.Name == "$options" && second.Name == "$regex":
		return mongoOldRegex(first.Value, second.Value)
	case first.Name == "$code" && second.Name == "$scope":
		return mongoCodeWithScope(first.Value, second.Value)
	}
	return value.Null, errNoWrapper
}

func hasJust(o value.Object, names ...string) bool {
	isOther := func(f value.Field) bool { return !slices.Contains(names, f.Name) }
	return len(o) == len(names) && !slices.ContainsFunc(o, isOther)
}

// valid returns v, or errMalformed unless ok.
func valid(v value.Value, ok bool) (value.Value, error) {
	if !ok {
		return value.Null, errMalformed
	}
	return v, nil
}

func mongoObjectID(v value.Value) (value.Value, error) {
	const digits = 24
	id := strings.ToLower(v.Text())
	return valid(value.Text(id), len(id) == digits && strings.Trim(id, "0123456789abcdef") == "")
}

func mongoInteger(v value.Value) (value.Value, error) {
	if v.Kind() == value.KindInt {
		return v, nil
	}
	n, err := strconv.ParseInt(v.Text(), 10, 64)
	return valid(value.Int(n), err == nil)
}

var decimalSpelling = regexp.MustCompile(`^[-+]?(Infinity|Inf|(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)$`)

func mongoDouble(v value.Value) (value.Value, error) {
	if v.Text() == "NaN" {
		return value.Null, errNaN
	}
	f, err := strconv.ParseFloat(v.Text(), 64)
	return valid(value.Float(f), err == nil && decimalSpelling.MatchString(v.Text()))
}

// mongoDecimal returns a number only if that prints with the same significant
// digits. Otherwise the decimal stays text.
func mongoDecimal(v value.Value) (value.Value, error) {
	text := v.Text()
	if text == "NaN" {
		return value.Null, errNaN
	}
	if !decimalSpelling.MatchString(text) {
		return value.Null, errMalformed
	}
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return value.Int(n), nil
	}
	f, err := strconv.ParseFloat(text, 64)
	if err == nil && (math.IsInf(f, 0) || value.SignificantDigits(text) == value.SignificantDigits(strconv.FormatFloat(f, 'e', -1, 64))) {
		return value.Float(f), nil
	}
	return v, nil
}

// mongoDate takes ISO 8601, or milliseconds since 1970 in any form of number.
func mongoDate(v value.Value) (value.Value, error) {
	if v.Kind() == value.KindText {
		t, _, ok := readTime(v.Text(), DayFirst)
		return valid(t, ok && countDigits(v.Text()) == len("2024"))
	}
	if v.Kind() == value.KindObject {
		v, _ = readMongoWrapper(v.Object()) // which gives null if it fails
	}
	millis := v.Float()
	if !v.IsNumber() || millis != math.Trunc(millis) {
		return value.Null, errMalformed
	}
	const farOff = 1 << 52 // beyond the year 9999, and exact as a float
	t := value.Time(time.UnixMilli(int64(max(-farOff, min(millis, farOff)))).UTC())
	return t, t.Validate()
}

func mongoBinary(v value.Value) (value.Value, error) {
	if !hasJust(v.Object(), "base64", "subType") {
		return value.Null, errMalformed
	}
	data, _ := v.Object().Get("base64")
	subtype, _ := v.Object().Get("subType")
	return mongoBytes(data, subtype)
}

// mongoBytes gives a UUID as text, as $uuid does. The older subtype 3 stays
// bytes, since each driver has its own order for them.
func mongoBytes(encoded, subtype value.Value) (value.Value, error) {
	const uuidSubtype, uuidSize = 4, 16
	number, badSubtype := strconv.ParseUint(plainText(subtype), 16, 8)
	data, badData := base64.StdEncoding.DecodeString(encoded.Text())
	switch {
	case badSubtype != nil || badData != nil || encoded.Kind() != value.KindText:
		return value.Null, errMalformed
	case number == uuidSubtype && len(data) == uuidSize:
		return value.Text(fmt.Sprintf("%x-%x-%x-%x-%x", data[:4], data[4:6], data[6:8], data[8:10], data[10:])), nil
	}
	return value.Bytes(data), nil
}

func mongoOldRegex(options, pattern value.Value) (value.Value, error) {
	if options.Kind() != value.KindText || pattern.Kind() != value.KindText {
		return value.Null, errNoWrapper // a stored query
	}
	return value.Object{{Name: "pattern", Value: pattern}, {Name: "options", Value: options}}.Value(), nil
}

func mongoCodeWithScope(code, scope value.Value) (value.Value, error) {
	both := value.Object{{Name: "code", Value: code}, {Name: "scope", Value: scope}}
	return valid(both.Value(), code.Kind() == value.KindText && scope.Kind() == value.KindObject)
}

// The mongo shell, and the oldest mongoexport, write calls in place of wrappers.
var (
	shellCall     = regexp.MustCompile(`^(?:new )?(\w+)\( ?(?:"([^"\\]{0,64})"|(-?\d{1,19})) ?\)`)
	shellWrappers = map[string]string{
		"ObjectId": "$oid", "ISODate": "$date", "Date": "$date", "UUID": "$uuid",
		"NumberInt": "$numberInt", "NumberLong": "$numberLong", "NumberDecimal": "$numberDecimal",
	}
)

// cutShellCall returns the wrapper for the call that text starts with, and the
// call's length, or 0.
func cutShellCall(text string) (wrapper value.Object, size int) {
	const longestCall = 100
	parts := shellCall.FindStringSubmatch(text[:min(len(text), longestCall)])
	if parts == nil || shellWrappers[parts[1]] == "" {
		return nil, 0
	}
	argument := value.Text(parts[2] + parts[3])
	if n, err := strconv.ParseInt(parts[3], 10, 64); err == nil && parts[1] != "NumberDecimal" {
		argument = value.Int(n)
	}
	return value.Object{{Name: shellWrappers[parts[1]], Value: argument}}, len(parts[0])
}

var objectIDCell = regexp.MustCompile(`^ObjectI[dD]\("?([0-9a-f]{24})"?\)$`)

// cutObjectID returns the digits of an id as mongoexport writes it in CSV.
func cutObjectID(text string) (digits string, ok bool) {
	if !strings.HasPrefix(text, "ObjectI") {
		return "", false
	}
	parts := objectIDCell.FindStringSubmatch(text)
	if parts == nil {
		return "", false
	}
	return parts[1], true
}
