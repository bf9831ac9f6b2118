// Keeps a tracker's recent frames, and fills a standalone export's inputs with them and with the map around them.
#pragma once

#include <algorithm>
#include <complex>
#include <deque>
#include <optional>

#include "csv.h"
#include "program.h"

using Point = std::complex<double>;

// In metres, seconds and radians, in the map's frame. NaN marks what the tracker doesn't give.
struct Detection {
  std::string id;
  double time;
  Point position, velocity{NAN, NAN};
  double heading = NAN, length = NAN, width = NAN;
  int type = 9;  // unknown
  bool is_ego = false;
};

struct Box {
  double left = INFINITY, bottom = INFINITY, right = -INFINITY, top = -INFINITY;

  void add(Point p) {
    left = std::min(left, p.real()), right = std::max(right, p.real());
    bottom = std::min(bottom, p.imag()), top = std::max(top, p.imag());
  }

  bool within(const Box& other, double metres) const {
    const double x = std::max({left - other.right, other.left - right, 0.0});
    const double y = std::max({bottom - other.top, other.bottom - top, 0.0});
    return x * x + y * y <= metres * metres;
  }
};

class Forecaster {
 public:
  Program program;
  Point origin;  // add it to the program's trajectories

  Forecaster(const std::string& onnx_file, const std::string& pieces_file)
      : program(onnx_file), steps_(program.length("seen", 1)), step_seconds_(program.step_seconds()) {
    for (Csv table(pieces_file); table.next();) {
      Line& line = lines_[table.text("line", true)];
      for (const std::string number : {"0", "1", "2", "3"}) {
        line.points.emplace_back(table.number("x" + number, true), table.number("y" + number, true));
        line.box.add(line.points.back());
      }
      if (table.header().size() != 10 + kAttributes) table.fail("Give a table from jaxmotion export_map.");
      for (size_t i = 0; i < kAttributes; ++i) line.attributes.push_back(table.number(table.header()[10 + i], true));
    }
  }

  // Takes a frame whose detections have one time. Row i of each output is then the forecast for frame[i].
  void update(const std::vector<Detection>& frame) {
    if (frame.empty()) return;
    if (frame.size() > program.length("seen", 0)) throw std::length_error("Too many agents. Raise --max-agents.");
    remember(frame);
    origin = frame[0].position;
    program.clear();
    std::vector<Box> boxes;
    for (size_t row = 0; row < frame.size(); ++row) boxes.push_back(fill_agent(row, tracks_[frame[row].id]));
    fill_map(boxes);
    program.run();
  }

 private:
  static constexpr size_t kAttributes = 11;
  static constexpr double kReach = 80, kSlack = 1e-3, kLongestGap = 0.25;  // metres, seconds, seconds
  using Track = std::deque<Detection>;
  struct Line {
    std::vector<Point> points;  // four for each piece
    std::vector<float> attributes;
    Box box;
  };

  void remember(const std::vector<Detection>& frame) {
    for (const Detection& detection : frame) tracks_[detection.id].push_back(detection);
    const double oldest = frame[0].time - steps_ * step_seconds_ - kLongestGap;
    for (auto entry = tracks_.begin(); entry != tracks_.end();) {
      Track& track = entry->second;
      while (!track.empty() && track.front().time < oldest) track.pop_front();
      entry = track.empty() ? tracks_.erase(entry) : std::next(entry);
    }
  }

  // Interpolates between frames, so that the tracker's rate need not be the model's.
  static std::optional<Detection> at(const Track& track, double time) {
    const auto after = std::find_if(track.begin(), track.end(), [&](auto& d) { return d.time >= time - kSlack; });
    if (after->time <= time + kSlack) return *after;
    if (after == track.begin() || after->time - std::prev(after)->time > kLongestGap) return std::nullopt;
    Detection state = *std::prev(after);
    const double share = (time - state.time) / (after->time - state.time);
    state.position += share * (after->position - state.position);
    state.velocity += share * (after->velocity - state.velocity);
    state.heading += share * std::remainder(after->heading - state.heading, 2 * M_PI);
    return state;
  }

  Box fill_agent(size_t row, const Track& track) {
    const Detection& now = track.back();
    program.input<int32_t>("types")[row] = now.type;
    program.input<bool>("is_ego")[row] = now.is_ego;
    if (now.length > 0 && now.width > 0) points("sizes")[row] = Point(now.length, now.width);
    Box box;
    for (size_t step = 0; step < steps_; ++step) {
      const auto state = at(track, now.time - (steps_ - 1 - step) * step_seconds_);
      if (!state) continue;
      const size_t cell = row * steps_ + step;
      const Point position = state->position - origin;
      box.add(state->position);
      program.input<bool>("seen")[cell] = true;
      points("positions")[cell] = position;
      points("remainders")[cell] = position - Point(points("positions")[cell]);
      if (std::isfinite(std::norm(state->velocity))) {
        points("velocities")[cell] = state->velocity;
        program.input<bool>("has_velocity")[cell] = true;
      }
      if (std::isfinite(state->heading)) {
        program.input<float>("headings")[cell] = state->heading;
        program.input<bool>("has_heading")[cell] = true;
      }
    }
    return box;
  }

  void fill_map(const std::vector<Box>& agents) {
    const size_t room = program.length("has_piece", 0);
    size_t used = 0;
    for (const auto& entry : lines_) {
      const Line& line = entry.second;
      if (std::none_of(agents.begin(), agents.end(), [&](auto& box) { return line.box.within(box, kReach); })) continue;
      const size_t count = line.points.size() / 4;
      if (used + count > room) throw std::length_error("Too many pieces of the map are near. Raise --max-pieces.");
      std::transform(line.points.begin(), line.points.end(), points("pieces") + 4 * used,
                     [&](Point point) { return std::complex<float>(point - origin); });
      float* attributes = program.input<float>("piece_attributes") + kAttributes * used;
      std::copy(line.attributes.begin(), line.attributes.end(), attributes);
      std::fill_n(program.input<bool>("has_piece") + used, count, true);
      used += count;
    }
  }

  // An input whose last axis is x and y.
  std::complex<float>* points(const std::string& name) {
    return reinterpret_cast<std::complex<float>*>(program.input<float>(name));
  }

  const size_t steps_;
  const double step_seconds_;
  std::map<std::string, Line> lines_;
  std::map<std::string, Track> tracks_;
};
