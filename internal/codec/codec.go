// Package codec is the CBOR dialect of a node's messages, commands and rows.
//
// A struct is a map keyed by its fields' Go names, so those names are part of
// the formats. A reader skips fields that it does not know.
package codec

import (
	"bytes"
	"reflect"

	"github.com/fxamacker/cbor/v2"
)

// MaxItems is the length of the longest list that decodes.
const MaxItems = 1 << 17

var (
	encoder = must(cbor.EncOptions{Sort: cbor.SortCoreDeterministic, Time: cbor.TimeRFC3339NanoUTC}.UserBufferEncMode())
	decoder = must(cbor.DecOptions{
		MaxArrayElements:  MaxItems,
		MaxMapPairs:       64,
		MaxNestedLevels:   12,
		IndefLength:       cbor.IndefLengthForbidden,
		TagsMd:            cbor.TagsForbidden,
		DupMapKey:         cbor.DupMapKeyEnforcedAPF,
		FieldNameMatching: cbor.FieldNameMatchingCaseSensitive,
		UTF8:              cbor.UTF8DecodeInvalid,
	}.DecMode())
)

// Append appends the encoding of value to dst.
func Append(dst []byte, value any) []byte {
	buffer := bytes.NewBuffer(dst)
	err := encoder.MarshalToBuffer(value, buffer)
	return must(buffer.Bytes(), err)
}

// Decode fills the value behind a pointer, which then shares no memory with encoded.
// What decodes can be encoded again.
func Decode(encoded []byte, pointer any) error {
	if err := decoder.Unmarshal(encoded, pointer); err != nil {
		return err
	}
	return checkTimes(reflect.ValueOf(pointer))
}

// must is for errors that depend on the program's types alone, never on data.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
