package txn

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/wire"
)

// A transcript is the answer that takes a new process to the current snapshot.
// It is kept between runs, so that the next one descends in its first flight.
// Its records are as the node sent them and are verified again, so a damaged
// transcript is only a miss.
type transcript struct {
	wire.Missed
	unsaved bool
}

// after returns the transcript with a verified answer in it. Once a checkpoint
// has made it needlessly long there is none, and the next process starts anew.
func (t *transcript) after(m wire.Missed, step chain.Step, from, to *snapshot) *transcript {
	switch {
	case to.isOblivious() || to.unreadable != nil:
		return nil
	case from.version == 0:
		m.Bridge = step.Before.Peaks()
		return &transcript{Missed: m, unsaved: true}
	case t == nil || to.checkpoint != from.checkpoint:
		return nil
	}
	t.Head, t.Records, t.unsaved = m.Head, append(t.Records, m.Records...), true
	return t
}

func (db *DB) transcriptPath() string {
	return filepath.Join(db.config.TailDir, db.config.Log.String())
}

// warmUp starts from the saved transcript, if it ends at the remembered head.
func (db *DB) warmUp() {
	if db.config.TailDir == "" {
		return
	}
	file, err := os.Open(db.transcriptPath())
	if err != nil {
		return
	}
	stored, err := io.ReadAll(io.LimitReader(file, wire.MaxTail))
	var m wire.Missed
	q := inquiry{Position: db.current.head.Position()}
	if errors.Join(err, file.Close()) != nil || codec.Decode(stored, &m) != nil || m.Head != q.Seen {
		return
	}
	if _, err := db.absorb(q, m); err == nil && db.transcript != nil {
		db.transcript.unsaved = false
	}
}

func (db *DB) saveTranscript() {
	db.mu.Lock()
	defer db.mu.Unlock()
	var err error
	switch t := db.transcript; {
	case db.config.TailDir == "" || db.current.version == 0:
	case t == nil:
		if err = os.Remove(db.transcriptPath()); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	case t.unsaved:
		if err = os.MkdirAll(db.config.TailDir, 0o700); err == nil {
			err = os.WriteFile(db.transcriptPath(), codec.Append(nil, &t.Missed), 0o600)
		}
	}
	if err != nil {
		db.config.Logger.Warn("cannot save the log's tail", "error", err)
	}
}
