package server

import (
	"container/list"
	"sync"
)

// An lru keeps values up to a total weight, least recently used out first.
type lru[K comparable, V any] struct {
	limit int64

	mu     sync.Mutex // guards the fields below
	weight int64
	order  list.List // of lruEntry, most recent first
	byKey  map[K]*list.Element
}

type lruEntry[K comparable, V any] struct {
	key    K
	value  V
	weight int64
}

func newLRU[K comparable, V any](limit int64) *lru[K, V] {
	return &lru[K, V]{limit: limit, byKey: map[K]*list.Element{}}
}

func (c *lru[K, V]) get(key K) (value V, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	element, ok := c.byKey[key]
	if ok {
		c.order.MoveToFront(element)
		value = element.Value.(lruEntry[K, V]).value
	}
	return value, ok
}

// put adds or replaces a value, and returns the keys that had to go. A value
// that is heavier than the limit is the only one that does.
func (c *lru[K, V]) put(key K, value V, weight int64) (evicted []K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.removeLocked(key)
	if weight > c.limit {
		return []K{key}
	}
	c.byKey[key] = c.order.PushFront(lruEntry[K, V]{key, value, weight})
	for c.weight += weight; c.weight > c.limit; {
		oldest := c.order.Back().Value.(lruEntry[K, V]).key
		c.removeLocked(oldest)
		evicted = append(evicted, oldest)
	}
	return evicted
}

func (c *lru[K, V]) remove(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.removeLocked(key)
}

func (c *lru[K, V]) removeLocked(key K) (value V, ok bool) {
	element, ok := c.byKey[key]
	if !ok {
		return value, false
	}
	entry := c.order.Remove(element).(lruEntry[K, V])
	delete(c.byKey, key)
	c.weight -= entry.weight
	return entry.value, true
}
