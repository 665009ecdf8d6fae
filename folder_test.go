package zdb

import (
	"encoding/json"
	"errors"
	"testing"

	"github.com/zdb/zdb/internal/fault"
)

func TestProfileOfALaterFormatAsksForAnUpgrade(t *testing.T) {
	if _, err := folder("").decodeProfile([]byte(`{"format":2,"user":{"name":"ada"}}`)); !errors.Is(err, fault.Failed) {
		t.Errorf("got %v", err)
	}
}

func FuzzProfile(f *testing.F) {
	f.Add([]byte(`{"format":1,"user":"ada","revision":3,"way":"AQE=","swarm":"AQ=="}`))
	f.Add([]byte(`{"format":2}`))
	f.Fuzz(func(t *testing.T, stored []byte) {
		p, err := folder("").decodeProfile(stored)
		if err != nil {
			if !errors.Is(err, fault.Corrupt) && !errors.Is(err, fault.Failed) {
				t.Error(err)
			}
			return
		}
		saved, err := json.Marshal(p)
		if again, againErr := folder("").decodeProfile(saved); err != nil || againErr != nil || again.User != p.User || again.Revision != p.Revision {
			t.Errorf("%+v reads back as %+v: %v, %v", p, again, err, againErr)
		}
	})
}
