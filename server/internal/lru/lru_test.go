package lru

import (
	"slices"
	"testing"
)

func TestEviction(t *testing.T) {
	c := New[string, int](10)
	put := func(key string, weight int64, want ...string) {
		t.Helper()
		if evicted := c.Put(key, 0, weight); !slices.Equal(evicted, want) {
			t.Fatalf("putting %s evicted %v, want %v", key, evicted, want)
		}
	}
	put("a", 4)
	put("b", 4)
	c.Get("a")
	put("c", 4, "b")
	put("c", 6) // replacing a value frees its old weight
	put("huge", 11, "huge")
	if _, ok := c.Remove("a"); !ok {
		t.Fatal("a value that is too heavy evicted another")
	}
	put("d", 4)
	put("e", 10, "c", "d")
}
