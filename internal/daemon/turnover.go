package daemon

import (
	"sync"
	"time"
)

// turnover notices that a node keeps winning the lead and losing it. Each reign
// looks healthy while it lasts, and yet few commits get through.
type turnover struct {
	mu   sync.Mutex
	ends [3]time.Time // of the latest reigns, the oldest first
}

func (t *turnover) note() {
	t.mu.Lock()
	defer t.mu.Unlock()
	copy(t.ends[:], t.ends[1:])
	t.ends[len(t.ends)-1] = time.Now()
}

func (t *turnover) concerns() []concern {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.ends[0]) > time.Minute {
		return nil
	}
	return []concern{{kind: "turnover", warning: true,
		text: "it has lost the lead three times within a minute: if the links are slow or crowded, give all pinning nodes a longer --election-timeout"}}
}
