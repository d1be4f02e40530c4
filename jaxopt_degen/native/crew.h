// Threads that help with a batch. They last, and so does the memory that each has touched.

#pragma once

#include <algorithm>
#include <cfenv>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

namespace degen {

class Crew {
 public:
  // It is never destroyed, since its threads outlive the process's static objects.
  static Crew& shared() {
    static Crew* const crew = new Crew;
    return *crew;
  }

  // Call `work` here and in up to `helpers` other threads, as far as `cores` are not taken by other
  // calls. It must not throw, and any one call of it must finish what the others do not take.
  void run(const std::function<void()>& work, int helpers, int cores) {
    Shift shift{work, {}, 0};
    std::fegetenv(&shift.environment);  // XLA has its threads flush subnormal numbers to zero.
    std::unique_lock<std::mutex> held(lock_);
    helpers = std::min<int>(helpers, cores - ++busy_ - waiting_.size());
    while (threads_ < helpers && hire()) ++threads_;
    for (int k = 0; k < helpers; ++k) waiting_.push_back(&shift), called_.notify_one();
    held.unlock();
    work();
    held.lock();
    --busy_;
    waiting_.erase(std::remove(waiting_.begin(), waiting_.end(), &shift), waiting_.end());
    finished_.wait(held, [&] { return shift.working == 0; });
  }

 private:
  struct Shift {
    const std::function<void()>& work;
    std::fenv_t environment;
    int working;
  };

  std::mutex lock_;
  std::condition_variable called_, finished_;
  std::deque<Shift*> waiting_;
  int threads_ = 0, busy_ = 0;

  bool hire() try {
    std::thread([this] { serve(); }).detach();
    return true;
  } catch (const std::system_error&) {
    return false;
  }

  void serve() {
    std::unique_lock<std::mutex> held(lock_);
    for (;;) {
      called_.wait(held, [&] { return !waiting_.empty(); });
      Shift& shift = *waiting_.front();
      waiting_.pop_front(), ++shift.working, ++busy_;
      held.unlock();
      std::fesetenv(&shift.environment);
      shift.work();
      held.lock();
      --shift.working, --busy_;
      finished_.notify_all();
    }
  }
};

}  // namespace degen
