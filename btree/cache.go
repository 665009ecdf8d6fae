package btree

import (
	"container/list"
	"sync"

	"github.com/zdb/zdb/blocks"
)

// A rank says how much a block is worth keeping.
type rank int8

const (
	uncached rank = iota - 1 // read by a long scan, which would only flush the cache
	ordinary
	favoured
	branch
)

// A page is an opened block: a node, or a piece of a large value.
type page struct {
	id     blocks.ID
	sealed blocks.Block
	node   *node
	piece  []byte
	rank   rank
}

// A Cache keeps opened blocks in memory. It gives up ordinary leaves first,
// then the leaves of favoured trees, then branches, and within each the least
// recently used. It is safe for concurrent use, and a nil Cache keeps nothing.
type Cache struct {
	limit int64

	mu    sync.Mutex
	pages map[blocks.ID]*list.Element
	ranks [branch + 1]struct {
		pages list.List // most recently used first
		bytes int64
	}
}

// NewCache returns a cache of limit sealed bytes. In memory they take about
// five times as much.
func NewCache(limit int64) *Cache {
	return &Cache{limit: limit, pages: make(map[blocks.ID]*list.Element)}
}

func (c *Cache) get(id blocks.ID) *page {
	if c == nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.pages[id]
	if element == nil {
		return nil
	}
	p := element.Value.(*page)
	c.ranks[p.rank].pages.MoveToFront(element)
	return p
}

func (c *Cache) add(p *page) {
	if c == nil || p.rank == uncached {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pages[p.id] != nil {
		return
	}
	c.pages[p.id] = c.ranks[p.rank].pages.PushFront(p)
	c.ranks[p.rank].bytes += int64(len(p.sealed))
	for c.ranks[ordinary].bytes+c.ranks[favoured].bytes+c.ranks[branch].bytes > c.limit {
		c.remove(c.ranks[c.victim()].pages.Back())
	}
}

// victim leaves the lower ranks a small share, so that the branches of old
// versions cannot crowd out every leaf.
func (c *Cache) victim() rank {
	switch {
	case c.ranks[ordinary].bytes > c.limit/8:
		return ordinary
	case c.ranks[favoured].bytes > c.limit/4:
		return favoured
	default:
		return branch
	}
}

func (c *Cache) remove(element *list.Element) {
	p := element.Value.(*page)
	c.ranks[p.rank].pages.Remove(element)
	c.ranks[p.rank].bytes -= int64(len(p.sealed))
	delete(c.pages, p.id)
}

// Forget drops blocks that will not be read again.
func (c *Cache) Forget(ids []blocks.ID) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, id := range ids {
		if element := c.pages[id]; element != nil {
			c.remove(element)
		}
	}
}

// Sealed returns the ciphertext of what the cache holds, the most valuable first.
func (c *Cache) Sealed() []blocks.Block {
	if c == nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	sealed := make([]blocks.Block, 0, len(c.pages))
	for r := branch; r >= ordinary; r-- {
		for element := c.ranks[r].pages.Front(); element != nil; element = element.Next() {
			sealed = append(sealed, element.Value.(*page).sealed)
		}
	}
	return sealed
}
