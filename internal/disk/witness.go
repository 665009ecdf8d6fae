package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
)

// witnessFile holds a testimony: length(4) crc(4) CBOR
const (
	witnessFile   = "synced"
	witnessHeader = 8
)

const manifestPrefix = "MANIFEST-"

// ErrEarlier is wrapped by the error for a state that an earlier run left, as when a copy is put back.
var ErrEarlier = errors.New("it is from before the last run")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A witness notes how much of Pebble's write-ahead logs and manifests is synced.
//
// Pebble takes a damaged or missing end of those files for a write that a crash
// cut short, and opens without a word. A pinning node would then have forgotten
// votes and commits that it had promised to keep. The witness writes after each
// sync but does not sync itself, so it costs a commit next to nothing. After a
// power cut it may say too little, but it never says too much.
type witness struct {
	folder *Folder

	mu   sync.Mutex
	file vfs.File
	testimony
}

type testimony struct {
	// Run is the number of Pebble's options file, which is new at each opening. A
	// higher one shows that a program with no witness has used the state since.
	Run    uint64
	Synced []prefix
}

// A prefix is the start of a file in the state's directory.
type prefix struct {
	Name string
	Size int64
	CRC  uint32
}

// newPrefix returns nil for a file that needs no witness.
func newPrefix(name string) *prefix {
	if strings.HasSuffix(name, ".log") || strings.HasPrefix(name, manifestPrefix) {
		return &prefix{Name: name}
	}
	return nil
}

func (p *prefix) extend(bytes []byte) {
	if p != nil {
		p.Size += int64(len(bytes))
		p.CRC = crc32.Update(p.CRC, castagnoli, bytes)
	}
}

func (w *witness) place(name string) int {
	return slices.IndexFunc(w.Synced, func(p prefix) bool { return p.Name == name })
}

// note follows the sync of a file.
func (w *witness) note(synced *prefix) error {
	if synced == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if i := w.place(synced.Name); i >= 0 {
		w.Synced[i] = *synced
	} else {
		w.Synced = append(w.Synced, *synced)
	}
	return w.write()
}

// forget comes before the removal of a file, which must not look like its loss.
func (w *witness) forget(name string) error {
	if newPrefix(name) == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if i := w.place(name); i >= 0 {
		w.Synced = slices.Delete(w.Synced, i, i+1)
	}
	return w.writeDurably()
}

// begin follows the opening of Pebble.
func (w *witness) begin() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.Run = w.folder.lastRun()
	return w.write()
}

// sync makes what the witness has noted durable.
func (w *witness) sync() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.writeDurably()
}

func (w *witness) writeDurably() error {
	if err := w.write(); err != nil {
		return err
	}
	return w.file.SyncData()
}

func (w *witness) write() error {
	if w.file == nil {
		path := w.folder.Path(witnessFile)
		_, absent := w.folder.FS.Stat(path)
		file, err := w.folder.FS.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
		if err != nil {
			return err
		}
		w.file = file
		if absent != nil {
			if err := w.folder.SyncDir(w.folder.Dir); err != nil {
				return err
			}
		}
	}
	encoded := codec.Append(make([]byte, witnessHeader, 256), w.testimony)
	binary.BigEndian.PutUint32(encoded, uint32(len(encoded)-witnessHeader))
	binary.BigEndian.PutUint32(encoded[4:], crc32.Checksum(encoded[witnessHeader:], castagnoli))
	_, err := w.file.WriteAt(encoded, 0)
	return err
}

func (w *witness) close() error {
	if w.file == nil {
		return nil
	}
	return w.file.Close()
}

// verify compares the files with what was synced, while Pebble goes on writing.
func (w *witness) verify() error {
	w.mu.Lock()
	synced := slices.Clone(w.Synced)
	w.mu.Unlock()
	for _, p := range synced {
		err := w.folder.verifyPrefix(p)
		w.mu.Lock()
		removed := w.place(p.Name) < 0
		w.mu.Unlock()
		if err != nil && !removed {
			return err
		}
	}
	return nil
}

func decodeTestimony(file []byte) (t testimony, ok bool) {
	if len(file) < witnessHeader {
		return t, false
	}
	length, body := int64(binary.BigEndian.Uint32(file)), file[witnessHeader:]
	if length > int64(len(body)) || crc32.Checksum(body[:length], castagnoli) != binary.BigEndian.Uint32(file[4:]) {
		return t, false
	}
	return t, codec.Decode(body[:length], &t) == nil
}

// Audit checks that the state still has all that was synced, before it is
// loaded. Loading it first would delete the files that its damage has orphaned.
func (f *Folder) Audit() error {
	file, _ := f.ReadFile(witnessFile) // Without a witness nothing is known.
	t, ok := decodeTestimony(file)
	run := f.lastRun()
	if !ok || run > t.Run {
		return nil
	}
	for _, p := range t.Synced {
		switch err := f.verifyPrefix(p); {
		case err == nil:
		case !errors.Is(err, fault.Corrupt):
			return err
		case run == 0 && errors.Is(err, fs.ErrNotExist):
			return f.damaged(ErrLost)
		case run > 0 && run < t.Run:
			return f.damaged(ErrEarlier)
		default:
			return fmt.Errorf("%w (deleting %s opens what is left, and gives up the rest)", err, f.Path(witnessFile))
		}
	}
	return nil
}

func (f *Folder) verifyPrefix(p prefix) error {
	path := f.Path(StateDir, f.FS.PathBase(p.Name))
	file, err := f.FS.Open(path)
	if err != nil {
		return f.classify(err)
	}
	defer func() { _ = file.Close() }() // It was only read.
	sum := crc32.New(castagnoli)
	switch _, err := io.CopyN(sum, file, p.Size); {
	case errors.Is(err, io.EOF):
		return f.damaged(fmt.Errorf("%s is cut short", path))
	case err != nil:
		return f.classify(err)
	case sum.Sum32() != p.CRC:
		return f.damaged(fmt.Errorf("%s has changed since it was written", path))
	}
	return nil
}

func (f *Folder) damaged(cause error) error {
	return fault.Corrupt.Errorf("the state in %s is damaged: %w", f.Dir, cause)
}

func (f *Folder) lastRun() (run uint64) {
	names, _ := f.FS.List(f.Path(StateDir))
	for _, name := range names {
		if digits, ok := strings.CutPrefix(name, "OPTIONS-"); ok {
			number, _ := strconv.ParseUint(digits, 10, 64)
			run = max(run, number)
		}
	}
	return run
}
