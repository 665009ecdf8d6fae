package codec

import (
	"testing"
	"time"
)

func TestWhatDecodesEncodesAgain(t *testing.T) {
	type inner struct{ At time.Time }
	type outer struct {
		inner
		List  []*inner
		Named map[string]inner
	}
	for at, valid := range map[any]bool{
		"9999-12-31T23:59:59Z":      true,
		"0000-01-01T00:00:00Z":      true,
		"9999-12-31T23:59:59-01:00": false,
		"0000-01-01T00:00:00+01:00": false,
		int64(1) << 40:              false,
		-1e18:                       false,
	} {
		one := map[string]any{"At": at}
		for _, message := range []map[string]any{one, {"List": []any{nil, one}}, {"Named": map[string]any{"a": one}}} {
			var decoded outer
			if err := Decode(Append(nil, message), &decoded); (err == nil) != valid {
				t.Errorf("decoding %v gave %v", message, err)
			} else if valid {
				Append(nil, decoded) // It panics at what it cannot encode.
			}
		}
	}
}
