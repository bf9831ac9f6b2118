// Reads a plain CSV table, without quotes, a row at a time.
#pragma once

#include <algorithm>
#include <cmath>
#include <fstream>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

class Csv {
 public:
  explicit Csv(const std::string& path) : path_(path), file_(path) {
    if (!next()) throw std::runtime_error(path + " is missing or empty. Give a CSV table with a header.");
    header_ = cells_;
    if (header_[0].rfind("\xEF\xBB\xBF", 0) == 0) header_[0].erase(0, 3);  // a byte order mark
  }

  bool next() {
    std::string line, cell;
    do {
      if (!std::getline(file_, line)) return false;
      ++line_;
      if (!line.empty() && line.back() == '\r') line.pop_back();
    } while (line.empty());
    cells_.clear();
    for (std::istringstream rest(line + ","); std::getline(rest, cell, ',');) cells_.push_back(cell);
    if (!header_.empty() && cells_.size() != header_.size()) fail("Give a cell for each column.");
    return true;
  }

  // Empty if the table has no such column.
  std::string text(const std::string& column, bool required = false) const {
    const size_t place = std::find(header_.begin(), header_.end(), column) - header_.begin();
    const std::string cell = place < cells_.size() ? cells_[place] : "";
    if (required && cell.empty()) fail("Give a value in the column " + column + ".");
    return cell;
  }

  // NaN for a blank.
  double number(const std::string& column, bool required = false) const {
    const std::string cell = text(column, required);
    if (cell.empty()) return NAN;
    char* end;
    const double value = std::strtod(cell.c_str(), &end);
    if (*end || (required && !std::isfinite(value))) fail("Give a number in the column " + column + ".");
    return value;
  }

  [[noreturn]] void fail(const std::string& fix) const {
    throw std::runtime_error(path_ + ", line " + std::to_string(line_) + ": " + fix);
  }

  const std::vector<std::string>& header() const { return header_; }

 private:
  std::string path_;
  std::ifstream file_;
  std::vector<std::string> header_, cells_;
  size_t line_ = 0;
};
