package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
)

const (
	lockWait   = 2 * time.Second
	lockFile   = "LOCK" // in the state's directory, by Pebble's choice
	holderFile = "holder"
)

// systemFS is the operating system's files, with a lock that holds.
//
// On Unix, Pebble takes a POSIX record lock, which belongs to the process. A
// process can take it twice under two spellings of the path, and loses it when
// it closes any descriptor of the file, as a copy of the folder does. The lock
// of systemFS belongs to one open file instead. It conflicts with record locks
// too, so that it keeps an earlier zdb out.
type systemFS struct{ vfs.FS }

// takeLock takes a lock that the system drops when the process ends, however it ends.
func (f *Folder) takeLock(ctx context.Context) error {
	for deadline := time.Now().Add(lockWait); ; {
		var err error
		if f.lock, err = pebble.LockDirectory(f.Path(StateDir), f.FS); err == nil {
			f.noteHolder()
			return nil
		}
		if pathErr := (*fs.PathError)(nil); errors.As(err, &pathErr) && !errors.Is(err, syscall.EAGAIN) {
			return f.Explain(err)
		}
		if time.Now().After(deadline) {
			holder, err := f.ReadFile(holderFile)
			if err != nil || len(holder) == 0 {
				holder = []byte("another process")
			}
			return fault.Failed.Errorf("the folder %s is in use by %.200s: wait for it to end, or use another folder", f.Dir, holder)
		}
		if !chore.Sleep(ctx, 20*time.Millisecond) {
			return ctx.Err()
		}
	}
}

// noteHolder serves only the message of whoever waits, so it may fail. It
// leaves the command's arguments out, because they can hold plaintext.
func (f *Folder) noteHolder() {
	if file, err := f.FS.Create(f.Path(holderFile), vfs.WriteCategoryUnspecified); err == nil {
		fmt.Fprintf(file, "process %d (%s)", os.Getpid(), filepath.Base(os.Args[0]))
		_ = file.Close()
	}
}
