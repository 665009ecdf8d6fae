package value

import (
	"bytes"
	"encoding/base64"
	"math"
	"strconv"
	"time"
)

// What JSON has no type for is written as an object with one of these fields.
const (
	jsonTime   = "$time"   // RFC 3339
	jsonBytes  = "$bytes"  // base64
	jsonFloat  = "$float"  // "Infinity" or "-Infinity"
	jsonObject = "$object" // an object that would be mistaken for one of these
)

func isWrapper(o Object) bool {
	if len(o) != 1 {
		return false
	}
	name := o[0].Name
	return name == jsonTime || name == jsonBytes || name == jsonFloat || name == jsonObject
}

// AppendJSON appends v so that [ParseJSON] returns an identical value. A float
// always has a point or an exponent; times and bytes are wrapped, as in
// {"$time":"2024-01-31T00:00:00Z"} and {"$bytes":"AAE="}.
func AppendJSON(dst []byte, v Value) []byte { return appendJSON(dst, v, true) }

// AppendPlainJSON is [AppendJSON] with times and bytes as bare strings.
func AppendPlainJSON(dst []byte, v Value) []byte { return appendJSON(dst, v, false) }

func appendJSON(dst []byte, v Value, wrap bool) []byte {
	var wrapper string
	switch {
	case !wrap:
	case v.kind == KindTime:
		wrapper = jsonTime
	case v.kind == KindBytes:
		wrapper = jsonBytes
	case v.kind == KindFloat && math.IsInf(v.Float(), 0):
		wrapper = jsonFloat
	case isWrapper(v.Object()):
		wrapper = jsonObject
	}
	if wrapper == "" {
		return appendBareJSON(dst, v, wrap)
	}
	dst = append(appendJSONString(append(dst, '{'), wrapper), ':')
	return append(appendBareJSON(dst, v, wrap), '}')
}

func appendBareJSON(dst []byte, v Value, wrap bool) []byte {
	switch v.kind {
	case KindBool:
		return strconv.AppendBool(dst, v.Bool())
	case KindInt:
		return strconv.AppendInt(dst, v.number, 10)
	case KindFloat:
		return appendJSONFloat(dst, v.Float())
	case KindText:
		return appendJSONString(dst, v.text)
	case KindTime:
		return append(v.Time().AppendFormat(append(dst, '"'), time.RFC3339Nano), '"')
	case KindBytes:
		return append(base64.StdEncoding.AppendEncode(append(dst, '"'), v.Bytes()), '"')
	case KindArray:
		dst = append(dst, '[')
		for i, item := range v.Items() {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = appendJSON(dst, item, wrap)
		}
		return append(dst, ']')
	case KindObject:
		dst = append(dst, '{')
		for i, f := range v.Object() {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = appendJSON(append(appendJSONString(dst, f.Name), ':'), f.Value, wrap)
		}
		return append(dst, '}')
	default:
		return append(dst, "null"...)
	}
}

func appendJSONFloat(dst []byte, f float64) []byte {
	switch size := math.Abs(f); {
	case math.IsInf(f, 1):
		return append(dst, `"Infinity"`...)
	case math.IsInf(f, -1):
		return append(dst, `"-Infinity"`...)
	case size != 0 && (size < 1e-6 || size >= 1e21):
		return strconv.AppendFloat(dst, f, 'e', -1, 64)
	}
	start := len(dst)
	if dst = strconv.AppendFloat(dst, f, 'f', -1, 64); bytes.IndexByte(dst[start:], '.') < 0 {
		dst = append(dst, ".0"...)
	}
	return dst
}

// appendJSONString escapes DEL and the C1 controls too, since a terminal obeys them.
func appendJSONString(dst []byte, s string) []byte {
	const hex = "0123456789abcdef"
	dst = append(dst, '"')
	start := 0
	for i := 0; i < len(s); i++ {
		c := s[i]
		c1 := c == 0xC2 && i+1 < len(s) && s[i+1] >= 0x80 && s[i+1] < 0xA0
		if c >= ' ' && c != '"' && c != '\\' && c != 0x7F && !c1 {
			continue
		}
		dst = append(dst, s[start:i]...)
		if c1 {
			i++
			c = s[i]
		}
		start = i + 1
		switch c {
		case '"', '\\':
			dst = append(dst, '\\', c)
		case '\n':
			dst = append(dst, `\n`...)
		case '\r':
			dst = append(dst, `\r`...)
		case '\t':
			dst = append(dst, `\t`...)
		default:
			dst = append(dst, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		}
	}
	return append(append(dst, s[start:]...), '"')
}
