package where

import (
	"encoding/hex"
	"math"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/value"
)

func (op Op) String() string {
	return [...]string{Less: "<", Equal: "=", LessOrEqual: "<=", Greater: ">", NotEqual: "!=", GreaterOrEqual: ">="}[op]
}

func (e And) String() string { return join(e, " and ", True) }
func (e Or) String() string  { return join(e, " or ", False) }
func (e Not) String() string { return "not " + e.Operand.String() }

func join(parts []Expr, word string, empty Truth) string {
	if len(parts) == 0 {
		return Constant(empty).String()
	}
	texts := make([]string, len(parts))
	for i, part := range parts {
		texts[i] = part.String()
		if _, loose := part.(Or); loose && len(parts) > 1 {
			texts[i] = "(" + texts[i] + ")"
		}
	}
	return strings.Join(texts, word)
}

func (e Constant) String() string { return [...]string{"false", "null", "true"}[e+1] }

func (e Compare) String() string {
	return formatPath(e.Path) + " " + e.Op.String() + " " + formatValue(e.Literal.Value)
}

func (e CompareFields) String() string {
	left, right := formatPath(e.Left), formatPath(e.Right)
	if len(e.Left) == 1 && left[0] != '"' && right[0] == '"' {
		left = `"` + left + `"`
	}
	return left + " " + e.Op.String() + " " + right
}

func (e In) String() string {
	var items []string
	for _, v := range e.Values {
		items = append(items, formatValue(v))
	}
	if e.HasNull {
		items = append(items, "null")
	}
	return formatPath(e.Path) + " in (" + strings.Join(items, ", ") + ")"
}

func (e Contains) String() string {
	return formatPath(e.Path) + " contains " + formatValue(e.Literal.Value)
}

func (e IsNull) String() string { return formatPath(e.Path) + " is null" }

func formatPath(path value.Path) string {
	if s := path.String(); !isReserved(path[0]) {
		return s
	}
	return `"` + path[0] + `"` + strings.TrimPrefix(path.String(), path[0])
}

func formatValue(v value.Value) string {
	switch kind := v.Kind(); {
	case kind == value.KindText:
		return quote(v.Text())
	case kind == value.KindTime:
		return "timestamp " + quote(v.Time().Format(time.RFC3339Nano))
	case kind == value.KindBytes:
		return "x" + quote(hex.EncodeToString(v.Bytes()))
	case kind == value.KindArray || kind == value.KindObject || kind == value.KindFloat && math.IsInf(v.Float(), 0):
		return "json " + quote(v.String())
	}
	return v.String()
}

func quote(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }
