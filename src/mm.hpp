// A private or fixed heap of libmm's as a std::pmr::memory_resource. It needs C++17.
#ifndef MM_HPP
#define MM_HPP

#include <cstddef>
#include <memory_resource>
#include <new>

#include "mm.h"

namespace mm {

// It is thread-safe. Every failure throws std::bad_alloc, in the constructors too.
// Without flags its rule is MM_ANY_FIT, the fastest; flags are those of mm_heap_create.
class heap_resource : public std::pmr::memory_resource {
  public:
    // Owns a heap that grows on demand, and frees all its blocks at once when it is destroyed.
    heap_resource() : heap_resource(MM_ANY_FIT) {
    }
    explicit heap_resource(unsigned flags) : heap_(or_throw(mm_heap_create(flags))), owns_(true) {
    }

    // Uses the caller's buffer alone. See mm_heap_create_in.
    heap_resource(void *buffer, std::size_t size, unsigned flags = MM_ANY_FIT)
        : heap_(or_throw(mm_heap_create_in(buffer, size, flags))), owns_(false) {
    }

    // Containers point to it.
    heap_resource(const heap_resource &) = delete;
    heap_resource &operator=(const heap_resource &) = delete;

    ~heap_resource() override {
        if (owns_)
            mm_heap_destroy(heap_);
    }

    // For the mm_heap_ functions.
    mm_heap *get() const noexcept {
        return heap_;
    }

  private:
    template <class T> static T *or_throw(T *p) {
        if (!p)
            throw std::bad_alloc();
        return p;
    }

    void *do_allocate(std::size_t bytes, std::size_t alignment) override {
        return or_throw(mm_heap_aligned_alloc(heap_, alignment, bytes > 0 ? bytes : 1));
    }

    void do_deallocate(void *p, std::size_t, std::size_t) override {
        mm_heap_free(heap_, p);
    }

    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override {
        return this == &other;
    }

    mm_heap *heap_;
    bool owns_;
};

} // namespace mm

#endif
