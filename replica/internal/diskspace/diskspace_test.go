package diskspace

import (
	"errors"
	"syscall"
	"testing"

	"graft/replica/internal/simdisk"
)

func TestPagesDoNotUseTheReserve(t *testing.T) {
	disk := simdisk.New()
	disk.SetFree(PageReserve + 100)
	m := NewMonitor(disk, "/")
	if err := m.Take(101); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("taking a part of the reserve gave %v", err)
	}
	if err := errors.Join(m.Take(100), m.Require(PageReserve)); err != nil {
		t.Error(err)
	}
}

func TestSpaceThatOthersUseIsNoticed(t *testing.T) {
	for name, recheck := range map[string]func(*Monitor) error{
		"when the credit is used up": func(m *Monitor) error { return m.Take(CheckEvery) },
		"after Shortage": func(m *Monitor) error {
			if got := m.Shortage(); got != 2*PageReserve {
				t.Errorf("the shortage is %d", got)
			}
			return nil
		},
	} {
		disk := simdisk.New()
		m := NewMonitor(disk, "/")
		if err := m.Take(1); err != nil {
			t.Fatal(err)
		}
		disk.SetFree(0)
		if err := recheck(m); err != nil {
			t.Fatal(err)
		}
		if err := m.Take(1); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
