package zdb

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/durable"
	"github.com/zdb/zdb/internal/fault"
)

// A folder is the client's place on disk. It holds no plaintext and no user's key.
type folder string

func (f folder) profilePath() string { return filepath.Join(string(f), "profile.json") }
func (f folder) store() string       { return filepath.Join(string(f), "store") }
func (f folder) cache() string       { return filepath.Join(string(f), "cache") }
func (f folder) heads() chain.Memory { return chain.Memory(filepath.Join(string(f), "heads")) }

const (
	profileFormat  = 1
	maxProfileSize = 1 << 20
)

// A profile says whose folder it is and where the data lives.
type profile struct {
	Format int    `json:"format"`
	User   string `json:"user"`
	// Swarm has the swarm's addresses and key. Without it the node is embedded.
	Swarm []byte `json:"swarm,omitempty"`
}

// profile returns nil if the folder has none.
func (f folder) profile() (*profile, error) {
	file, err := os.Open(f.profilePath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	stored, err := io.ReadAll(io.LimitReader(file, maxProfileSize))
	if err = errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	var p profile
	if json.Unmarshal(stored, &p) != nil || p.User == "" {
		return nil, f.damaged()
	}
	if p.Format != profileFormat {
		return nil, fault.Failed.Errorf("%s has format %d, which this version of zdb does not know; upgrade zdb", f.profilePath(), p.Format)
	}
	return &p, nil
}

func (f folder) damaged() error {
	return fault.Corrupt.Errorf("%s is damaged; delete that file alone, then log in again under your name", f.profilePath())
}

func (f folder) save(p profile) error {
	p.Format = profileFormat
	stored, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return durable.WriteFile(f.profilePath(), append(stored, '\n'))
}
