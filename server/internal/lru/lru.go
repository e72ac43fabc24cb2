// Package lru is a least-recently-used cache whose entries have weights.
package lru

import (
	"container/list"
	"sync"
)

// A Cache keeps values up to a total weight, and evicts the least recently used
// first. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	limit int64

	mu     sync.Mutex // guards the fields below
	weight int64
	order  list.List // of entry, most recent first
	byKey  map[K]*list.Element
}

type entry[K comparable, V any] struct {
	key    K
	value  V
	weight int64
}

// New returns an empty cache whose values may weigh up to limit in total.
func New[K comparable, V any](limit int64) *Cache[K, V] {
	return &Cache[K, V]{limit: limit, byKey: map[K]*list.Element{}}
}

// Limit returns the most that the values may weigh in total.
func (c *Cache[K, V]) Limit() int64 { return c.limit }

// Get returns a value, and makes it the most recently used.
func (c *Cache[K, V]) Get(key K) (value V, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	element, ok := c.byKey[key]
	if ok {
		c.order.MoveToFront(element)
		value = element.Value.(entry[K, V]).value
	}
	return value, ok
}

// Put adds or replaces a value, and returns the keys that it evicted. A value that
// is heavier than the limit is not added: its own key is returned, and no other.
func (c *Cache[K, V]) Put(key K, value V, weight int64) (evicted []K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.removeLocked(key)
	if weight > c.limit {
		return []K{key}
	}
	c.byKey[key] = c.order.PushFront(entry[K, V]{key, value, weight})
	c.weight += weight
	for c.weight > c.limit {
		oldest := c.order.Back().Value.(entry[K, V]).key
		c.removeLocked(oldest)
		evicted = append(evicted, oldest)
	}
	return evicted
}

// Remove takes a value out of the cache and returns it.
func (c *Cache[K, V]) Remove(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.removeLocked(key)
}

func (c *Cache[K, V]) removeLocked(key K) (value V, ok bool) {
	element, ok := c.byKey[key]
	if !ok {
		return value, false
	}
	removed := c.order.Remove(element).(entry[K, V])
	delete(c.byKey, key)
	c.weight -= removed.weight
	return removed.value, true
}
