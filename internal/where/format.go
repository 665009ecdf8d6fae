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
	if len(e.Left.Steps) == 1 && e.Left.OnlyNames() && left[0] != '"' && right[0] == '"' {
		left = `"` + left + `"`
	}
	return left + " " + e.Op.String() + " " + right
}

func (e In) String() string { return e.spell("") }

// spell writes the test with a word, such as "not ", before its operator.
func (e In) spell(not string) string {
	var items []string
	for _, v := range e.Values {
		items = append(items, formatValue(v))
	}
	if e.HasNull {
		items = append(items, "null")
	}
	return formatPath(e.Path) + " " + not + "in (" + strings.Join(items, ", ") + ")"
}

func (e Contains) String() string {
	return formatPath(e.Path) + " contains " + formatValue(e.Literal.Value)
}

func (e IsNull) String() string { return formatPath(e.Path) + " is null" }

func (e Some) String() string { return e.spelling }

func (e Any) String() string { return "any(" + formatPath(e.Path) + ", " + e.Condition.String() + ")" }

// formatPath also puts a keyword in quotes, where it would be read as one.
func formatPath(path value.Path) string {
	first := true
	return path.Spell(func(name string) string {
		keyword := first && isReserved(name)
		first = false
		if keyword {
			return `"` + name + `"`
		}
		return value.QuoteName(name)
	})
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
