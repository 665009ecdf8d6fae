package chain

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/zdb/zdb/internal/durable"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// A Break is a restore or an accepted rollback. After one, a log uses the numbers
// of its versions a second time, so a number that a program has kept may be of
// the history before.
type Break struct {
	// The versions after From and up to Until are known to have meant something else.
	From  record.Version `json:"from"`
	Until record.Version `json:"until"`
	// Restore is set if the earlier history may have gone on past Until.
	Restore bool      `json:"restore,omitempty"`
	Time    time.Time `json:"time"`
}

// Reuses reports whether a version surely had another meaning before the break.
func (b Break) Reuses(version record.Version) bool { return b.From < version && version <= b.Until }

// suspicionTerm is how long after a break a program may plausibly come back from before it.
const suspicionTerm = 30 * 24 * time.Hour

// MayReuse reports whether a version is worth a warning at some time.
func (b Break) MayReuse(version record.Version, now time.Time) bool {
	return version > 1 && (b.Restore || version <= b.Until) && now.Sub(b.Time) < suspicionTerm
}

// Breaks is the folder in which a device keeps the breaks that it has made. The empty one keeps nothing.
//
//	LOG          the log's breaks, as JSON
//	LOG.given    a byte for each version: 1 if the device has given it out since
//	former/LOG   the last head before a rollback, until the log is next opened
type Breaks string

const maxBreaksSize = 1 << 20

func (b Breaks) path(log record.LogID) string      { return filepath.Join(string(b), log.String()) }
func (b Breaks) givenPath(log record.LogID) string { return b.path(log) + ".given" }
func (b Breaks) former() Memory                    { return Memory(filepath.Join(string(b), "former")) }

// Retire takes every head out of a memory, so that the device accepts whatever it is shown next.
func (b Breaks) Retire(m Memory) error {
	heads, err := os.ReadDir(string(m))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = os.MkdirAll(string(b.former()), 0o700)
	}
	for i := 0; i < len(heads) && err == nil; i++ {
		name := heads[i].Name()
		err = os.Rename(filepath.Join(string(m), name), filepath.Join(string(b.former()), name))
	}
	if err != nil {
		return err
	}
	return m.Forget()
}

// Former returns a log's retired head. One that is damaged tells nothing, and counts as none.
func (b Breaks) Former(log record.LogID) (head Head, found bool) {
	if b == "" {
		return Head{}, false
	}
	head, err := b.former().Recall(log)
	return head, err == nil && head.Version() > 0
}

// DropFormer forgets a log's retired head.
func (b Breaks) DropFormer(log record.LogID) error {
	if err := os.Remove(b.former().path(log)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Of returns a log's breaks.
func (b Breaks) Of(log record.LogID) (breaks []Break, _ error) {
	if b == "" {
		return nil, nil
	}
	file, err := os.Open(b.path(log))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	stored, err := io.ReadAll(io.LimitReader(file, maxBreaksSize))
	if err = errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	if json.Unmarshal(stored, &breaks) != nil {
		return nil, fault.Corrupt.Errorf("%s is damaged; deleting it makes this device take every version for one of the present history", b.path(log))
	}
	return breaks, nil
}

// Add notes a break. The versions that were given out of the history that it ends count no more.
func (b Breaks) Add(log record.LogID, added Break) error {
	breaks, err := b.Of(log)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(string(b), 0o700); err != nil {
		return err
	}
	if err := os.Truncate(b.givenPath(log), int64(added.From)+1); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	encoded, err := json.Marshal(append(breaks, added))
	if err != nil {
		return err
	}
	return durable.WriteFile(b.path(log), encoded)
}

// Give notes that a program got a version from this device, in the present history.
// It does not sync: a note that is lost leads to a refusal, and never to a skip.
func (b Breaks) Give(log record.LogID, version record.Version) error {
	file, err := os.OpenFile(b.givenPath(log), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte{1}, int64(version))
	return errors.Join(err, file.Close())
}

// Gave reports whether [Breaks.Give] has noted a version.
func (b Breaks) Gave(log record.LogID, version record.Version) bool {
	file, err := os.Open(b.givenPath(log))
	if err != nil {
		return false
	}
	var given [1]byte
	_, err = file.ReadAt(given[:], int64(version))
	return errors.Join(err, file.Close()) == nil && given[0] == 1
}
